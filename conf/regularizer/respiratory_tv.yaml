# @component kweave.components.regularizer.breathing:respiratory_tv
# Total variation across breathing states, as in XD-GRASP (Feng et al. 2016).
respiratory_tv:
  weight: 1.0e-3   # relative to an image whose brightest part is 1
  potential: l1    # l1, or huber or fair to round the corner
  delta: 0.01      # width of that rounding, relative to the same image
