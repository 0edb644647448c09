# @component kweave.components.regularizer.loraks:loraks_g
# G-LORAKS: low rank in k-space from smooth phase, by way of each sample's mirror image (Haldar 2014).
loraks_g:
  radius: 3     # samples: the reach of a neighbourhood in k-space
  rank: null    # singular values that go free, or their share if under 1; null chooses from the data
  weight: null  # relative to a fully sampled data term; null keeps the samples if it can, 10 denoises
