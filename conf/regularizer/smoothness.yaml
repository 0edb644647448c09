# @component kweave.regularizers.spatial:smoothness
# Quadratic differences, (weight/2) |Cx|^2: blurs noise, and edges with it.
smoothness:
  weight: 1.0e-2   # relative to the data term, whose eigenvalues are 1 at full sampling
  periodic: false  # true also penalizes the step from one border to the opposite one
  diagonal: false  # true adds the diagonal neighbours
