# @component kweave.solvers.admm:admm
# ADMM for any forward model and any sum of convex regularizers (Boyd et al. 2011).
name: admm
max_iter: 200    # most iterations
tol: 5.0e-4      # relative change at which to stop
start: guess     # zero or guess
penalty: null    # on each regularizer's split; null adapts it to the iterates
relaxation: 1.8  # between 0 and 2; 1 is the plain method
