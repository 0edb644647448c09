# A Slurm job array, through submitit. Set any key with hydra.launcher.KEY=VALUE.
defaults:
  - submitit_slurm

partition: null        # null is the cluster's default
account: null          # the account to charge
timeout_min: 60        # minutes for each job
cpus_per_task: 4       # cores for each job, which uses as many threads
mem_gb: 16             # GB for each job
gpus_per_node: null    # 1 with device=cuda
array_parallelism: 64  # most jobs that run at once
setup: null            # shell lines to run first, such as [module load cuda]
