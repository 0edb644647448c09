# @component kweave.components.regularizer.breathing:motion_informed
# Differences between breathing states after warping by the registration's fields (Le 2017).
motion_informed:
  weight: 3.0e-3   # relative to an image whose brightest part is 1
  confidence: 1.0  # power of the patches' correlation that weighs each pixel; 0 trusts all alike
  still_phase: true  # the smooth phase, estimated from the data, stays in place as tissue moves
  potential: l1    # l1, or huber or fair to round the corner
  delta: 0.01      # width of that rounding, relative to the same image
