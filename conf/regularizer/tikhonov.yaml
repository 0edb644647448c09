# @component kweave.regularizers.spatial:tikhonov
# Energy, (weight/2) |x|^2: damps noise, and keeps the problem linear.
tikhonov:
  weight: 1.0e-2  # relative to the data term, whose eigenvalues are 1 at full sampling; or auto
