# @component kweave.sampling.masks:partial_fourier
# One side of k-space and a little of the other.
name: partial_fourier
fraction: 0.625  # share of the axis that is sampled, above 0.5
axis: 0          # the image axis that is cut short
