# @component kweave.components.designer:dual
# The same projection by Algorithm 1 of Chauffert et al. 2014, accelerated ascent on the dual.
# It ends outside the limits, so its result is then moved to the nearest curve within them.
name: dual
tol: 1.0e-3      # stop when the limits and the duality gap hold to this share; 0 runs all iterations
max_iter: 10000  # most iterations
