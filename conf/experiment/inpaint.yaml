# @package _global_
# Inpainting: a quarter of the pixels, at 20 dB. For your own picture add data=image data.path=FILE.
defaults:
  - override /data: photo
  - override /sampling: pixels
  - override /coils: none
  - override /regularizer: [tv, wavelet]

noise:
  snr_db: 20
simulation:
  phase: 0
regularizer:
  tv:
    weight: 1.2e-2
  wavelet:
    weight: 6.0e-3
    family: haar
solver:
  tol: 1.0e-4
