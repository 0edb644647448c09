# @package _global_
# experiment=dce_moderate with 32 wide rectangles in place of the splines.
defaults:
  - dce_sharing
  - override /basis: rect
  - override /regularizer: [joint_tv, activity]
  - override /solver: spline_al

basis:
  spacing: 3
regularizer:
  joint_tv: {weight: 7.0e-4, limit: 0.2, diagonal: true}
  activity: {weight: 0.1, limit: 0.3}
solver:
  max_iter: 50
