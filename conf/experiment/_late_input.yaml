# @package _global_
# dce_tumour with an input that is 4 s late.
defaults:
  - dce_tumour

kinetics:
  aif: parker
  arrival: 34.0
