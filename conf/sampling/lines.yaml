# @component kweave.sampling.masks:lines
# Random whole lines along x, denser near the centre.
name: lines
acceleration: 3.0  # lines of the grid for each one sampled, the centre included
calibration: null  # width of the centre in lines; null is 24, or less if lines are few
decay: 4.0         # the density falls as (1 + decay |k|)^-2; 0 is uniform
