# Compares FISTA, POGM and ADMM on one l1-wavelet cost, by iteration and by seconds, for Cartesian
# and radial sampling.
defaults:
  - config
  - override regularizer: wavelet
  - _self_

_takes: about 20 s
_small: ["data.shape=[32,32]", solver.max_iter=4, sampling=poisson]

solver:
  max_iter: 60
  tol: 0

hydra:
  mode: MULTIRUN
  sweeper:
    params:
      sampling: poisson,radial
      solver: fista,pogm,admm
