# @package _global_
# dce_tumour with a truth in which plasma flows at 0.6 per minute.
defaults:
  - dce_tumour

data:
  flow: 0.6
