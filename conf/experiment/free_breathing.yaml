# @package _global_
# The whole chain on a stack of stars: delays, navigator, bins, coil maps, registration and the
# motion-informed reconstruction, none of which sees the truth.
defaults:
  - _abdomen_stars
  - override /binning: breathing
  - override /registration: flow
  - override /regularizer: [temporal_tv, motion_informed]

binning:
  frames: 12
regularizer:
  temporal_tv: {weight: 1.0e-2, potential: huber, delta: 0.02}
  motion_informed: {weight: 1.0e-2, potential: huber, delta: 0.02}
