# @package _global_
# C-LORAKS, as a method of the LORAKS studies.
defaults:
  - override /regularizer: loraks_c
