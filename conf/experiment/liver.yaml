# @package _global_
# The liver's perfusion under free breathing: a motion-informed series, and then its fit.
defaults:
  - _liver
  - override /regularizer: [temporal_tv, motion_informed]
  - override /solver: streamed_cg

strength: 0.05  # the best for the kinetics; the image is best near 1
regularizer:
  temporal_tv: {weight: 1.0e-2, potential: huber, delta: 0.02}
  motion_informed: {weight: 1.0e-2, potential: huber, delta: 0.02}
solver:
  max_iter: 30
kinetics:
  method: regularized
