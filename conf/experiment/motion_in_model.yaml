# @package _global_
# The scan of xd_grasp, with the motion in the forward model: one state is unknown.
defaults:
  - _abdomen_lines
  - override /registration: flow
  - override /motion: warp
  - override /regularizer: [tv, temporal_tv]

registration:
  images: truth
regularizer:
  tv: {weight: 2.0e-4, potential: huber, delta: 3.5e-3}  # those of motion_informed, for 4 states
  temporal_tv: {weight: 8.0e-3, potential: huber, delta: 3.5e-3}
