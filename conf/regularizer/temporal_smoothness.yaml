# @component kweave.regularizers.temporal:temporal_smoothness
# Quadratic differences in time, (weight/2) |Cx|^2, without a step from the last frame to the first.
temporal_smoothness:
  weight: 5.0e-2  # relative to the data term, whose eigenvalues are 1 at full sampling
