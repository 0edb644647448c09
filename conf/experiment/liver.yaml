# @package _global_
# The liver's perfusion from a coronal plane of spokes under free breathing, with no truth but the
# masks of two vessels: a motion-informed series, and then its fit.
defaults:
  - override /data: abdomen
  - override /sampling: stars
  - override /coils: espirit
  - override /binning: breathing
  - override /registration: flow
  - override /regularizer: [temporal_tv, motion_informed]
  - override /kinetics: dual_input

monitor: false
simulation:
  refine: 2
data:
  shape: [64, 96]
  fov: [0.266, 0.4]
  texture: true
sampling:
  shots: 900
coils:
  compress: 4
binning:
  frames: 30
regularizer:
  temporal_tv: {weight: 1.0e-2, potential: huber, delta: 0.02}
  motion_informed: {weight: 1.0e-2, potential: huber, delta: 0.02}
kinetics:
  aif: aorta
  portal: portal
  t1: 0.8
  max_delay: 8.0
