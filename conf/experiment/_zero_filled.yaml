# @package _global_
# Zero filling, as a method of the LORAKS studies.
defaults:
  - override /solver: adjoint
