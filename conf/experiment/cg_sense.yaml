# @package _global_
# CG-SENSE on 96 radial spokes at 320 x 320: the problem of the speed benchmark.
defaults:
  - override /sampling: radial
  - override /regularizer: tikhonov
  - override /solver: cg

data:
  shape: [320, 320]
sampling:
  shots: 96
  samples: 640
solver:
  max_iter: 30
  tol: 0
