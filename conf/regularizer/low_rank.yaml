# @component kweave.regularizers.low_rank:low_rank
# The nuclear norm of a whole series: all pixels share a few curves.
low_rank:
  weight: auto  # relative to an image whose brightest part is 1; auto follows the noise
