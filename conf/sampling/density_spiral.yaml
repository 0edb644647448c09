# @component kweave.components.sampling:density_spiral
# Interleaved spirals whose samples follow the radial profile of `density`; stacked along z in 3D.
name: density_spiral
acceleration: 3.0  # length of the grid's lines over that of the curves
shots: 16          # number of interleaves in a plane
samples: null      # samples on an interleaf; null spaces them half a cell apart
