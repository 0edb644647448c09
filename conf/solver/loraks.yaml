# @component kweave.solvers.loraks:loraks
# Majorize-minimize for LORAKS by convolutions, without the tall matrices.
name: loraks
max_iter: 100   # most iterations
tol: 3.0e-4     # relative change at which to stop
start: guess    # zero or guess
momentum: true  # false takes the very steps of loraks_svd
inner_iter: 4   # conjugate-gradient steps in an iteration, with maps, a trajectory or other terms
