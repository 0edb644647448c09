# Muckley, Noll and Fessler, fig. 4: the circulant majorizer against FISTA on 12 of 48 spiral leaves,
# which the abstract finds 2 to 3 times faster, and our own ADMM beside them.
defaults:
  - config
  - override sampling: spiral
  - override regularizer: undecimated_haar
  - override race: minimizer
  - _self_

_takes: about 10 s
_small: ["data.shape=[32,32]", solver.max_iter=4, race.iterations=10, sampling.shots=3]

monitor: false
data:
  shape: [128, 128]
sampling:
  shots: 12
  acceleration: 4
  power: 1
race:
  iterations: 300
solver:
  max_iter: 200
  tol: 0

hydra:
  mode: MULTIRUN
  sweeper:
    params:
      solver: fista,circulant_fista,admm
