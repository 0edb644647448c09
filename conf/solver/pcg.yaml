# @component kweave.solvers.cg:cg
# Conjugate gradients with a circulant preconditioner, for regularized non-Cartesian problems.
name: pcg
max_iter: 50        # most iterations
tol: 2.0e-4         # relative change at which to stop
start: guess        # zero or guess
precondition: true  # false is plain conjugate gradients
