# Chauffert et al. 2014, fig. 6: a travelling-salesman tour, followed exactly or projected at 50 %
# of the top speed. The paper does not give its cities: ours are chosen to match its two times.
defaults:
  - config
  - override task: design
  - override sampling: tsp
  - _self_

_takes: about 15 s
_small: [sampling.cities=30, seed=0]
_published:
  - {label: "Fig. 6, reparameterization", metric: duration, value: 0.058, where: {designer: reparameterization}}
  - {label: "Fig. 6, projection", metric: duration, value: 0.016, where: {designer: projection}}

data:
  shape: [240, 240]
  fov: 0.2
sampling:
  cities: 450
density:
  power: 1.0
task:
  speed: 0.5

hydra:
  mode: MULTIRUN
  sweeper:
    params:
      designer: reparameterization,projection
      seed: 1,2,3
