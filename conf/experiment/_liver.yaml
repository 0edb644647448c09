# @package _global_
# A coronal plane of spokes through a textured, breathing abdomen. Coil maps, breathing and inputs
# come from the scan; the fit is given the masks of the liver and two vessels, and one T1.
defaults:
  - override /data: abdomen
  - override /sampling: stars
  - override /coils: espirit
  - override /binning: breathing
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
kinetics:
  aif: aorta
  portal: portal
  segmentation: liver
  t1: 0.8
  max_delay: 8.0
