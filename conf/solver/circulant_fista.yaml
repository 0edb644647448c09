# @component kweave.solvers.proximal_gradient:circulant_fista
# FISTA under a circulant majorizer, for non-Cartesian sampling (Muckley, Noll and Fessler).
name: circulant_fista
max_iter: 200  # most iterations
tol: 2.0e-4    # relative change at which to stop
start: guess   # zero or guess
restart: true  # drop the momentum when it points uphill
inner_iter: 2  # dual steps for the proximal map
