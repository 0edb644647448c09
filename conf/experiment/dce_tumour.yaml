# @package _global_
# A mottled tumour undersampled 40 times, simulated on a finer grid: a series, and then a regularized fit.
defaults:
  - override /data: tumour
  - override /sampling: subframes
  - override /coils: birdcage
  - override /kinetics: extended_tofts

monitor: false
simulation:
  refine: 2
sampling:
  acceleration: 40
coils:
  count: 6
noise:
  snr_db: 26
kinetics:
  max_delay: 6.0
  method: regularized
