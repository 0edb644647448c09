# @package _global_
# experiment=dce_moderate with 96 narrow rectangles in place of the splines.
defaults:
  - dce_sharing
  - override /basis: rect
  - override /regularizer: [joint_tv, activity]
  - override /solver: spline_al

basis:
  spacing: 1
regularizer:
  joint_tv: {weight: 2.0e-3, limit: 0.1, still: 0.1, diagonal: true}
  activity: {weight: 3.0e-3, limit: 0.15}
solver:
  max_iter: 50
