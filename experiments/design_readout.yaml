# Image quality against readout time: four spirals, projected at several speeds and reconstructed.
defaults:
  - config
  - override task: design
  - override sampling: density_spiral
  - _self_

_takes: about 15 s
_small: ["data.shape=[32,32]", solver.max_iter=3, task.speed=0.5]

data:
  shape: [128, 128]
sampling:
  shots: 4
density:
  power: 1.0
task:
  reconstruct: true

hydra:
  mode: MULTIRUN
  sweeper:
    params:
      task.speed: 0.3,0.5,0.7,1.0
