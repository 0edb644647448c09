# @package _global_
# dce_tumour with a T1 of 1 s everywhere, where the tumour has about 1.3 s.
defaults:
  - dce_tumour

kinetics:
  t1: 1.0
