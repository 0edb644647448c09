# @component kweave.regularizers.spatial:tv
# Total variation: keeps edges, and flattens noise and aliasing.
tv:
  weight: 2.0e-3    # relative to an image whose brightest part is 1; auto follows the noise
  isotropic: false  # true takes the length of the gradient, not the sum over directions
  periodic: false   # true also penalizes the step from one border to the opposite one
  diagonal: false   # true adds the diagonal neighbours
  potential: l1     # l1, or huber or fair to round the corner
  delta: 0.01       # width of that rounding, relative to the same image
