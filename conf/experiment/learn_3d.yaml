# @package _global_
# 48 shots of 512 samples at 64 x 64 x 64, from the best of spokes, stacks of spirals, cones and
# spirals in planes, for the default reconstruction, under a scanner's errors.
defaults:
  - override /task: learn
  - override /sampling: radial
  - override /hardware: generic

data:
  shape: [64, 64, 64]
  fov: 0.22
coils:
  count: 4  # birdcage coils, unless the data are scans
noise:
  physical: true
sampling:
  shots: 48
  samples: 512
hardware:
  gmax: 50.0
  smax: 150.0
  dt: 4.0e-6
  ends: free
  girf: typical
solver:
  max_iter: 30
task:
  start: best
  method: default
  loss: psnr
  errors: {delay: 0.5e-6, response: 0.1, decay: 20.0, noise: 5.0}
  steps: 80
  batch: 1
  kernels: 40
  rate: 0.03
  half_life: 40
  validate_every: 20
  sets:
    subjects: 20
    validation: 2
    test: 3
    contrasts: [t1, t2, pd]
    augment: true
