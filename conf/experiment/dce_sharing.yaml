# @package _global_
# The acquisition of experiment=dce_moderate, reconstructed by nearest-neighbour data sharing.
defaults:
  - override /kinetics: tofts
  - override /lesion: moderate
  - override /sampling: subframes
  - override /solver: sharing

monitor: false
data:
  shape: [156, 212]
  fov: [0.18, 0.245]
sampling:
  acceleration: 60
noise:
  snr_db: 20
