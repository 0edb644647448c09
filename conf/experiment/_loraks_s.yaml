# @package _global_
# S-LORAKS, as a method of the LORAKS studies.
defaults:
  - override /regularizer: loraks_s
