# @package _global_
# GRASP on a coronal plane of the breathing abdomen: 21 golden-angle spokes in each of 24 frames.
defaults:
  - override /data: abdomen
  - override /sampling: stars
  - override /binning: time
  - override /regularizer: temporal_tv
  - override /solver: admm

data:
  shape: [128, 128]
  fov: 0.384
sampling:
  shots: 504
binning:
  frames: 24
regularizer:
  temporal_tv: {weight: 2.0e-2}
solver:
  max_iter: 20
