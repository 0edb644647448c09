# @component kweave.regularizers.pixels:l1
# Sparse pixels, weight |x|_1: for images that are mostly empty, such as angiograms.
l1:
  weight: 3.0e-3  # relative to an image whose brightest part is 1
  potential: l1   # l1, or huber or fair to round the corner
  delta: 0.01     # width of that rounding, relative to the same image
