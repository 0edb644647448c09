# @component kweave.components.regularizer.loraks:loraks_c
# C-LORAKS: low rank in k-space from an image's limited support (Haldar 2014).
loraks_c:
  radius: 3     # samples: the reach of a neighbourhood in k-space
  rank: null    # singular values that go free, or their share if under 1; null chooses from the data
  weight: null  # relative to a fully sampled data term; null keeps the samples if it can, 10 denoises
