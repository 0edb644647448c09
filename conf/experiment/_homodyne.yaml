# @package _global_
# Homodyne reconstruction, as a method of the LORAKS studies.
defaults:
  - override /solver: homodyne
