# @component kweave.sampling.densities:polynomial
# The target sampling density (1 - |k|/kmax)^power.
name: polynomial
power: 3.0  # the decay toward the edge; 0 is a uniform disc or ball
