# @package _global_
# 8 shots of 2 ms at 128 x 128, from the best spiral, for the default reconstruction, under a scanner's
# errors and any noise from 25 dB to none.
defaults:
  - override /task: learn
  - override /sampling: radial
  - override /hardware: generic

data:
  shape: [128, 128]
  fov: 0.22
coils:
  count: 4  # birdcage coils, unless the data are scans
simulation:
  refine: 2
sampling:
  shots: 8
  samples: 512
hardware:
  gmax: 50.0
  smax: 150.0
  dt: 4.0e-6
  ends: free
  girf: typical
task:
  start: best
  method: default
  rotated: true
  loss: psnr
  errors:
    delay: 0.5e-6
    response: 0.1
    off_resonance: 10.0
    decay: 20.0
    noise: [-25.0, 12.0]
  steps: 200
  batch: 1
  kernels: 40
  rate: 0.01
  half_life: 80
  validate_every: 40
  sets:
    subjects: 40
    test: 6
    contrasts: [t1, t2, pd]
    augment: true
