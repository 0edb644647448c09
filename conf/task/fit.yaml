# @package _global_
# @component kweave.tasks.fit:fit
# Fit a kinetic model to a series of images, or to curves.
defaults:
  - override /kinetics: tofts

task:
  name: fit
