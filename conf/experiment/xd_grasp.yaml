# @package _global_
# XD-GRASP on Cartesian lines: 4 breathing states by 20 frames, each frame seen in one state.
defaults:
  - _abdomen_lines
  - override /regularizer: [tv, temporal_tv, respiratory_tv]

regularizer:
  tv: {weight: 5.0e-5, potential: huber, delta: 3.5e-3}
  temporal_tv: {weight: 2.0e-3, potential: huber, delta: 3.5e-3}
  respiratory_tv: {weight: 4.0e-4, potential: huber, delta: 3.5e-3}
