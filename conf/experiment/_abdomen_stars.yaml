# @package _global_
# A stack of stars with gradient delays and irregular breathing, reconstructed from its data alone.
defaults:
  - override /data: abdomen
  - override /sampling: stars
  - override /delays: estimate
  - override /coils: espirit
  - override /support: estimate
  - override /solver: streamed_cg

monitor: false
data:
  shape: [24, 36, 48]
  fov: [0.2, 0.3, 0.4]
  delays: [0.8, 0.3, -0.15]
sampling:
  shots: 600
coils:
  compress: 6
solver:
  max_iter: 30
