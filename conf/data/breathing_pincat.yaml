# @component kweave.components.data.breathing:breathing_pincat
# The PINCAT perfusion series, given non-rigid breathing.
name: breathing_pincat
path: null          # the file; null downloads it once into the cache
url: https://web.eecs.umich.edu/~fessler/irt/reproduce/19/lin-19-edp/data/aperiodic_pincat.mat  # where it is downloaded from
key: null           # the array, if the file holds several
axes: yxt           # the array's axes
shape: null         # pixels [y, x] to resample to
fov: 0.192          # m
duration: 50.0      # s, over which the series is played and the shots follow each other
amplitude: 0.02     # m that the diaphragm sinks in a mean breath
period: 4.0         # s, of a mean breath
irregularity: 0.15  # relative deviation of the length and the depth of the breaths
delays: [0, 0, 0]   # samples: the gradient delays yy, xx and yx of a radial scan
stepwise: false     # true holds the object still within each frame, in one state of the binning
