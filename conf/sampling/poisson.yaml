# @component kweave.sampling.masks:poisson
# A variable-density Poisson disc around a fully sampled centre. In 3D, x is the readout.
name: poisson
acceleration: 4.0  # grid points for each sample, the centre included
calibration: null  # width of the centre in samples; null is 24, or less if samples are few
decay: 4.0         # the spacing at the edge is 1 + decay times that at the centre
