# @component kweave.components.regularizer.breathing:adaptive_temporal_tv
# Total variation in time that relaxes around the bolus and where a first image varies (Le 2017).
adaptive_temporal_tv:
  weight: 1.0e-2   # relative to an image whose brightest part is 1
  bolus: 3.0       # the weight falls to 1 / (1 + bolus) where the total signal changes fastest
  spatial: 3.0     # and to 1 / (1 + spatial) in the pixels that vary most
  potential: l1    # l1, or huber or fair to round the corner
  delta: 0.01      # width of that rounding, relative to the same image
