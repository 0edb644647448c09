# @package _global_
# 48 shots of 512 samples at 64 x 64 x 64, from the best of spokes, stacks of spirals, cones and
# spirals in planes, for CG-SENSE under a scanner's errors.
defaults:
  - override /task: learn
  - override /sampling: radial
  - override /hardware: generic
  - override /regularizer: tikhonov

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
regularizer:
  tikhonov:
    weight: 1.0e-2
solver:
  max_iter: 40
  tol: 2.0e-3
task:
  start: best
  assume_converged: true
  loss: psnr
  errors: {delay: 0.5e-6, response: 0.1, decay: 20.0, noise: 5.0}
  steps: 100
  batch: 1
  kernels: 40
  rate: 0.02
  half_life: 50
  validate_every: 20
  sets:
    subjects: 20
    validation: 2
    test: 3
    contrasts: [t1, t2, pd]
    augment: true
