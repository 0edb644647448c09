# @component kweave.reporting.tracking:WandbLogger
# Also log to Weights & Biases: a run for each job, with its config, curves, metrics, figures and
# result files. Without a login it logs offline, into the run's folder.
name: wandb
project: null   # null is WANDB_PROJECT, or else kweave
entity: null    # the team; null is your default
group: null     # null groups the jobs of a sweep
run_name: null  # null names a sweep's job for what varied
tags: []        # for filtering runs
mode: auto      # auto, online or offline; auto follows WANDB_MODE and `wandb offline`
images: true    # false keeps every picture and array of the subject out of wandb
artifact: true  # send the result files
