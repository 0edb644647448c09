# @component kweave.regularizers.low_rank:local_low_rank
# The nuclear norms of a series' patches: neighbouring pixels share a few curves.
local_low_rank:
  weight: auto  # relative to an image whose brightest part is 1; auto follows the noise
  patch: null   # pixels: one length, or one for each axis; null is 8 in a plane and 4 in a volume
  shifts: 8     # tilings, shifted against each other so that no border between patches shows
