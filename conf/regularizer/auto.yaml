# Total variation, in a series with local low rank, or the nearest that the solver accepts, weighted by the noise.
auto: {}
