# @component kweave.regularizers.temporal:temporal_tv
# Total variation in time: still pixels pool the samples of all frames, and a bolus stays sharp.
temporal_tv:
  weight: 5.0e-3  # relative to an image whose brightest part is 1; auto follows the noise
  potential: l1   # l1, or huber or fair to round the corner
  delta: 0.01     # width of that rounding, relative to the same image
