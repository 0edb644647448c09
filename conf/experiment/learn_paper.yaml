# @package _global_
# The full setting of Wang and Fessler 2023: 16 shots of 1280 samples at 320 x 320, without noise.
# The paper trains on fastMRI brains: add data=kspace data.path=FOLDER. It takes days on a CPU.
defaults:
  - override /task: learn
  - override /sampling: radial
  - override /hardware: generic

data:
  shape: [320, 320]
  fov: 0.22
noise:
  snr_db: null
sampling:
  shots: 16
  samples: 1280
hardware:
  gmax: 50.0
  smax: 150.0
  dt: 4.0e-6
  ends: free
task:
  assume_converged: true
  weights: {cg_sense: 1.0e-3, qpls: 1.0e-3, wavelet: 1.0e-5}
  steps: 17617  # 6 passes over 35,233 slices; the paper gives method=unrolled ten times as many
  batch: 12
  rate: 1.0e-4
  half_life: null
  kernels: 40
  validate_every: 250
  sets:
    validation: 50
    test: 500
    subjects: 3400
    contrasts: [t1, t2, pd]
