# Le 2017, fig. 4.17: the solvers on the inpainting of a photograph, with total variation and Haar
# wavelets.
defaults:
  - config
  - override race: minimizer
  - override experiment: inpaint
  - _self_

_takes: about 30 s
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
      solver: al_tridiag,admm_tridiag,al_p2,split_bregman,mfista,admm
