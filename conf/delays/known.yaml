# @component kweave.components.delays:known_delays
# Corrects a radial scan for measured gradient delays.
name: known
values: null  # samples: [yy, xx, yx] of the matrix S that moves a spoke of direction n by S n
