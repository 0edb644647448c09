# @component kweave.solvers.loraks:loraks_svd
# Algorithm 1 of Haldar 2014, with an SVD of each tall matrix: slow, and its cost never rises.
name: loraks_svd
max_iter: 100  # most iterations
tol: 1.0e-4    # relative change at which to stop
start: guess   # zero or guess
inner_iter: 4  # conjugate-gradient steps in an iteration, with maps, a trajectory or other terms
