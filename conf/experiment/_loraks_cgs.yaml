# @package _global_
# C-, G- and S-LORAKS together, as a method of the LORAKS studies.
defaults:
  - override /regularizer: [loraks_c, loraks_g, loraks_s]
