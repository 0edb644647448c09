# @package _global_
# The scan of xd_grasp, with differences across states taken after warping (Le 2017, chapter 6).
defaults:
  - _abdomen_lines
  - override /registration: flow
  - override /regularizer: [tv, temporal_tv, motion_informed]

registration:
  images: truth
_space: 5.0e-5   # the two weights that the study motion_weights sweeps
_states: 3.2e-3
regularizer:
  tv: {weight: '${_space}', potential: huber, delta: 3.5e-3}
  temporal_tv: {weight: 2.0e-3, potential: huber, delta: 3.5e-3}
  motion_informed: {weight: '${_states}', potential: huber, delta: 3.5e-3}
