# @package _global_
# The simulation of Le 2017, section 6.3, which xd_grasp and motion_informed share.
defaults:
  - override /data: abdomen
  - override /sampling: line_series
  - override /binning: breathing
  - override /solver: streamed_cg

monitor: false
data:
  stepwise: true
noise:
  snr_db: 40
solver:
  max_iter: 150
