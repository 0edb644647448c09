# @component kweave.sampling.masks:full
# The whole Cartesian grid.
name: full
