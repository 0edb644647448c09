# @component kweave.solvers.admm:split_bregman
# Split Bregman (Goldstein and Osher 2009), with conjugate gradients inside.
name: split_bregman
max_iter: 300  # most iterations
tol: 1.0e-4    # relative change at which to stop
start: guess   # zero or guess
penalty: null  # on each regularizer's split; null adapts it to the iterates
inner_iter: 2  # conjugate-gradient steps in each iteration
