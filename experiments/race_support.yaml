# Le 2017, fig. 3.10: AL-Mask against AL-P2, split Bregman and the primal-dual method, with an
# elliptical support, and our own ADMM beside them.
defaults:
  - config
  - override sampling: poisson
  - override support: ellipse
  - override regularizer: tv
  - override race: minimizer
  - _self_

_takes: about 20 s
_small: ["data.shape=[32,32]", solver.max_iter=4, race.iterations=10]

monitor: false
data:
  shape: [256, 144]
sampling:
  acceleration: 5.65
support:
  size: [0.94, 0.78]
regularizer:
  tv:
    weight: 1.0e-3
    periodic: true
    diagonal: true
race:
  iterations: 400
solver:
  max_iter: 120
  tol: 0

hydra:
  mode: MULTIRUN
  sweeper:
    params:
      solver: al_mask,al_p2,split_bregman,pdhg,admm
