# @package _global_
# Learn which lines to take at each inversion time for the most precise T1, and check it with the
# direct method.
defaults:
  - override /task: learn
  - override /data: relaxation
  - override /mapping: inversion_recovery
  - override /sampling: lines

data:
  shape: [96, 96]
coils:
  count: 4  # birdcage coils
noise:
  snr_db: 30
sampling:
  acceleration: 6.0
  calibration: 4
mapping:
  times: [0.05, 0.15, 0.3, 0.5, 0.8, 1.3, 2.0, 3.5]
  method: direct
task:
  parameter: t1
  steps: 60
  batch: 1
  rate: 0.1
  half_life: 20
  validate_every: 10
  sets:
    subjects: 30
    validation: 2
    test: 4
