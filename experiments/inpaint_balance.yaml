# Le 2017, fig. 4.1: how the balance parameter changes the convergence of AL-tridiag on inpainting.
defaults:
  - config
  - override solver: al_tridiag
  - override race: minimizer
  - override experiment: inpaint
  - _self_

_takes: about 15 s
_small: ["data.shape=[32,32]", solver.max_iter=4, race.iterations=10]

monitor: false
race:
  iterations: 600
  target_db: -30
solver:
  max_iter: 150
  tol: 0

hydra:
  mode: MULTIRUN
  sweeper:
    params:
      solver.balance: 0,0.25,0.5,0.75,1
