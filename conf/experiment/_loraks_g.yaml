# @package _global_
# G-LORAKS, as a method of the LORAKS studies.
defaults:
  - override /regularizer: loraks_g
