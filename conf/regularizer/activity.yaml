# @component kweave.regularizers.joint:activity
# For a series in which few pixels change: the length of each pixel's differences in time.
activity:
  weight: 2.0e-2  # relative to an image whose brightest part is 1
  limit: null     # a length above this is free, which is not convex and needs a spline solver; relative to the same image
