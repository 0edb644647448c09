# @package _global_
# Total variation, as a method of the LORAKS studies. The weight is tuned on seed 10.
defaults:
  - override /regularizer: tv

regularizer:
  tv:
    weight: 6.0e-3
solver:
  max_iter: 600
  tol: 2.0e-5
