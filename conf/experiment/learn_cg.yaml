# @package _global_
# As learn_robust in size and limits, but for a converged CG-SENSE, which needs a trajectory for each
# level of noise. This one is for 35 dB.
defaults:
  - override /task: learn
  - override /sampling: radial
  - override /hardware: generic
  - override /regularizer: tikhonov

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
regularizer:
  tikhonov:
    weight: 2.0e-2
solver:
  max_iter: 300
  tol: 4.0e-4
task:
  start: in_out
  loss: psnr
  errors: {delay: 1.2e-6, off_resonance: 15.0, noise: 5.0}
  steps: 280
  batch: 1
  kernels: 40
  rate: 0.025
  half_life: 100
  validate_every: 70
  sets:
    subjects: 40
    test: 6
    contrasts: [t1, t2, pd]
    augment: true
