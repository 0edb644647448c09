# @package _global_
# The scan of dce_tumour, with the maps estimated straight from k-space (Le 2017, 7.5).
defaults:
  - dce_tumour

kinetics:
  method: direct
