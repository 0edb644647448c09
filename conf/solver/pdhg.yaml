# @component kweave.solvers.admm:pdhg
# The primal-dual hybrid gradient method (Chambolle and Pock 2011), with a step for each pixel.
name: pdhg
max_iter: 300    # most iterations
tol: 3.0e-4      # relative change at which to stop
start: guess     # zero or guess
penalty: null    # on each regularizer's split; null adapts it to the iterates
relaxation: 1.8  # between 0 and 2; 1 is the plain method
