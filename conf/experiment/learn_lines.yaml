# @package _global_
# Learn which lines along x to take at sampling.acceleration, for the default reconstruction. It writes
# mask.npy. With three lengths in data.shape, it learns the phase encodes of a volume.
defaults:
  - override /task: learn
  - override /sampling: lines

sampling:
  acceleration: 4.0
task:
  cartesian: true
  method: default
  loss: psnr
  errors: {noise: 8.0}
  steps: 75
  batch: 1
  rate: 0.1
  half_life: 40
  validate_every: 15
  sets:
    subjects: 60
    test: 6
    contrasts: [t1, t2, pd]
    augment: true
