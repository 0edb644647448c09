# Total variation, in a series also over time, or the nearest that the solver accepts, weighted by the noise.
auto: {}
