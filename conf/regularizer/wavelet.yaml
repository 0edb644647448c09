# @component kweave.regularizers.spatial:wavelet
# Sparse detail coefficients in an orthogonal wavelet basis.
wavelet:
  weight: 3.0e-3  # relative to an image whose brightest part is 1; auto follows the noise
  family: db4     # haar, dbN, symN or coifN
  levels: 4       # times that the coarse band is halved
  potential: l1   # l1, or huber or fair to round the corner
  delta: 0.01     # width of that rounding, relative to the same image
