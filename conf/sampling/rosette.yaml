# @component kweave.sampling.curves:rosette
# Rotated rosettes, which pass the centre after each petal; stacked along z in 3D.
name: rosette
acceleration: 2.0  # length of the grid's lines over that of the curves; used if shots is null
shots: null        # number of rosettes in a plane
samples: null      # samples on a shot; null spaces them half a cell apart
petals: 8          # petals of a shot
ratio: 0.5802      # the frequency of the rotation over that of the oscillation
