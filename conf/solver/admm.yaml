# @component kweave.solvers.admm:admm
# ADMM for any forward model and any sum of convex regularizers (Boyd et al. 2011).
name: admm
max_iter: 100  # most iterations
tol: 2.0e-4    # relative change at which to stop
start: guess   # zero or guess
penalty: null  # of the augmented Lagrangian; null derives it from each weight
inner_iter: 3  # conjugate-gradient steps in each iteration
