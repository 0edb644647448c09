# @package _global_
# Inpainting: a quarter of the pixels, at 20 dB. For your own picture add data=image data.path=FILE.
defaults:
  - override /sampling: pixels
  - override /coils: none
  - override /regularizer: [tv, wavelet]

noise:
  snr_db: 20
simulation:
  phase: 0
strength: 5
