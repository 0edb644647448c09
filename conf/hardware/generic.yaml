# @component kweave.waveforms.hardware:Hardware
# Gradient and slew limits without a scanner's rules, for designed and learned trajectories.
name: generic
gmax: 40.0       # mT/m: the largest gradient
smax: 150.0      # T/m/s: the largest slew rate
dt: 4.0e-6       # s: the gradient raster, and the time between the points of a trajectory
norm: euclidean  # euclidean bounds the vector, so any rotation can be played; per_axis each axis
ends: rest       # rest: a readout starts and ends at zero gradient; free: ramps lie outside it
