# Chauffert et al. 2014, fig. 4: how far the sampling density of 20 tours strays from its target,
# after reparameterization and after projection at 10, 50 and 100 % of the top speed.
# Reparameterization sets its own speed, so its three rows agree.
defaults:
  - config
  - override task: design
  - override sampling: tsp
  - _self_

_takes: about 40 s
_small: [sampling.cities=20, sampling.tours=2, task.speed=1.0]

data:
  shape: [240, 240]
  fov: 0.2
sampling:
  cities: 1100
  tours: 20

hydra:
  mode: MULTIRUN
  sweeper:
    params:
      designer: reparameterization,projection
      task.speed: 0.1,0.5,1.0
