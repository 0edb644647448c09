# @package _global_
# XD-GRASP on Cartesian lines: 4 breathing states by 20 frames, each frame seen in one state.
defaults:
  - _abdomen_lines
  - override /regularizer: [tv, temporal_tv, respiratory_tv]

_space: 5.0e-5   # the two weights that the study motion_weights sweeps
_states: 4.0e-4
regularizer:
  tv: {weight: '${_space}', potential: huber, delta: 3.5e-3}
  temporal_tv: {weight: 2.0e-3, potential: huber, delta: 3.5e-3}
  respiratory_tv: {weight: '${_states}', potential: huber, delta: 3.5e-3}
