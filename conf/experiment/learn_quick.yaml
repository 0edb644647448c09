# @package _global_
# Learn 8 shots of 512 samples for CG-SENSE at 128 x 128, from radial spokes, as Wang and Fessler 2023 do.
defaults:
  - override /task: learn
  - override /sampling: radial
  - override /hardware: generic

data:
  shape: [128, 128]
  fov: 0.22
coils:
  count: 4  # birdcage coils, unless the data are scans
sampling:
  shots: 8
  samples: 512
hardware:
  gmax: 50.0
  smax: 150.0
  dt: 4.0e-6
  ends: free
task:
  assume_converged: true
  steps: 200
  batch: 1
  kernels: 24
  rate: 0.2
  half_life: 70
  sets:
    subjects: 40
    contrasts: [t1, t2, pd]
