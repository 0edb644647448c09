# @component kweave.regularizers.joint:joint_tv
# Total variation for a series whose edges stay in place: a step counts by its size over all frames.
joint_tv:
  weight: 3.0e-3   # as for tv, with which it agrees on a still series
  limit: null      # a step above this is free, which is not convex and needs a spline solver; relative to an image whose brightest part is 1
  diagonal: false  # true adds the diagonal neighbours
  still: 1.0       # the share with which the average image counts; under 1, the changes are smoothed more than the anatomy
