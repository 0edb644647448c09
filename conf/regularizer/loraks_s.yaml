# @component kweave.components.regularizer.loraks:loraks_s
# S-LORAKS: low rank in k-space from smooth phase and limited support (Haldar 2014).
loraks_s:
  radius: 3     # samples: the reach of a neighbourhood in k-space
  rank: null    # singular values that go free, or their share if under 1; null chooses from the data
  weight: null  # relative to a fully sampled data term; null keeps the samples if it can, 10 denoises
