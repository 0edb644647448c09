# @component kweave.sampling.trajectories:spiral
# Interleaved variable-density spirals, stacked along z in 3D.
name: spiral
acceleration: 3.0  # mean spacing of the turns, relative to the Nyquist rate
shots: 16          # number of interleaves in a plane
samples: null      # samples on an interleaf; null spaces them half a cell apart
power: 1.5         # the radius grows as angle^power; 1 is uniform density
