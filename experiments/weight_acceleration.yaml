# Finds the best weight of total variation at each acceleration of Poisson-disc sampling, over
# three seeds.
defaults:
  - config
  - override sampling: poisson
  - override regularizer: tv
  - _self_

_takes: about 40 s
_small: ["data.shape=[32,32]", solver.max_iter=4, "sampling.acceleration=2,3", "strength=1,4", seed=0]

data:
  shape: [128, 128]

hydra:
  mode: MULTIRUN
  sweeper:
    params:
      sampling.acceleration: 2,4,6,8
      strength: 0.03,0.1,0.3,1,3
      seed: 0,1,2
