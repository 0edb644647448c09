# @package _global_
# From k-space undersampled 60 times to maps of Ktrans, kep and ve, for a lesion of moderate
# enhancement: 96 subframes in 32 quadratic splines (Le 2017, table 5.2).
defaults:
  - dce_sharing
  - override /basis: spline
  - override /regularizer: [joint_tv, activity]
  - override /solver: spline_al

basis:
  offset: 1.2  # where the splines follow this bolus best (Le 2017, 5.4.3)
regularizer:
  joint_tv: {weight: 4.0e-3, limit: 0.1, still: 0.1, diagonal: true}
  activity: {weight: 0.03, limit: 0.15}
solver:
  max_iter: 50
