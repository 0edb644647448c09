# @component kweave.solvers.cg:cg
# Conjugate gradients, for quadratic regularizers.
name: cg
max_iter: 50         # most iterations
tol: 1.0e-4          # relative change at which to stop
start: zero          # zero or guess
precondition: false  # true divides by a circulant fit of the Hessian, for non-Cartesian sampling
