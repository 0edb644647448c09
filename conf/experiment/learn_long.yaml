# @package _global_
# Two readouts of 8.2 ms at 128 x 128, for the default reconstruction, under a receiver's noise, decay,
# uncorrected off-resonance and the gradients' response. Add hardware.girf=FILE for a measured one.
defaults:
  - override /task: learn
  - override /sampling: radial
  - override /hardware: generic

data:
  shape: [128, 128]
  fov: 0.22
coils:
  count: 4  # birdcage coils, unless the data are scans
noise:
  physical: true
simulation:
  refine: 2
sampling:
  shots: 2
  samples: 2048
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
  errors: {delay: 1.0e-6, response: 0.2, off_resonance: 30.0, decay: 20.0, noise: 5.0}
  steps: 200
  batch: 1
  kernels: 256
  rate: 0.02
  half_life: 80
  validate_every: 50
  sets:
    subjects: 40
    test: 6
    contrasts: [t1, t2, pd]
    augment: true
