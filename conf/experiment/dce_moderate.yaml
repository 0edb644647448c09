# @package _global_
# From k-space undersampled 60 times to maps of Ktrans, kep and ve, for a lesion of moderate
# enhancement: 96 subframes in 32 quadratic splines (Le 2017, table 5.2).
defaults:
  - dce_sharing
  - override /basis: spline
  - override /regularizer: [joint_tv, activity]
  - override /solver: spline_al

basis:
  offset: -0.4
regularizer:
  joint_tv: {weight: 7.0e-4, limit: 0.2, diagonal: true}
  activity: {weight: 0.1, limit: 0.3}
solver:
  max_iter: 50
