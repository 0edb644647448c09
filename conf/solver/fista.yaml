# @component kweave.solvers.proximal_gradient:fista
# Accelerated proximal gradient descent (Beck and Teboulle 2009).
name: fista
max_iter: 200  # most iterations
tol: 1.0e-4    # relative change at which to stop
start: guess   # zero or guess
restart: true  # drop the momentum when it points uphill
inner_iter: 5  # dual steps for a proximal map with no closed form, such as that of tv
