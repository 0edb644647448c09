# Chauffert et al. 2014, fig. 5: a rosette at 90 % of the top speed, under both norms. The paper
# finds projection slightly faster than reparameterization, and limits for each axis milder.
defaults:
  - config
  - override task: design
  - override sampling: rosette
  - _self_

_takes: about 15 s
_small: [sampling.petals=1, hardware.norm=per_axis]

data:
  shape: [240, 240]
  fov: 0.2
sampling:
  shots: 1
task:
  speed: 0.9

hydra:
  mode: MULTIRUN
  sweeper:
    params:
      hardware.norm: per_axis,euclidean
      designer: reparameterization,projection
