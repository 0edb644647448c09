# @package _global_
# Learn the density over k-space and time that gives the most precise Ktrans in the scan of dce_physical,
# and check it with the direct method.
defaults:
  - dce_physical
  - override /task: learn

kinetics:
  method: direct
task:
  parameter: ktrans
  steps: 40
  batch: 1
  rate: 0.1
  half_life: 20
  validate_every: 10
  sets:
    subjects: 30
    validation: 2
    test: 3
