# @package _global_
# The scan of liver, by XD-GRASP and then a fit.
defaults:
  - _liver
  - override /regularizer: [temporal_tv, respiratory_tv]
  - override /solver: streamed_cg

strength: 0.05  # the best for the kinetics; the image is best near 1
regularizer:
  temporal_tv: {weight: 1.0e-2, potential: huber, delta: 0.02}
  respiratory_tv: {weight: 3.0e-3, potential: huber, delta: 0.02}
solver:
  max_iter: 30
kinetics:
  method: regularized
