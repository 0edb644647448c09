# @package _global_
# Image-domain l1, as a method of the LORAKS studies. The weight is tuned on seed 10.
defaults:
  - override /regularizer: l1

regularizer:
  l1:
    weight: 1.0e-3
solver:
  max_iter: 600
  tol: 2.0e-5
