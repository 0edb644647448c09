# @package _global_
# GRASP on the scan of free_breathing, with the same corrections but no breathing states.
defaults:
  - _abdomen_stars
  - override /binning: time
  - override /regularizer: temporal_tv

binning:
  frames: 12
regularizer:
  temporal_tv: {weight: 1.0e-2, potential: huber, delta: 0.02}
