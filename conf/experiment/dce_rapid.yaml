# @package _global_
# experiment=dce_moderate with a lesion of rapid enhancement (Le 2017, table 5.3).
defaults:
  - dce_moderate
  - override /lesion: rapid
