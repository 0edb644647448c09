# @package _global_
# The scan of liver, as a pharmacokinetic-respiratory map (Le 2017, 7.5).
defaults:
  - _liver

kinetics:
  method: direct
