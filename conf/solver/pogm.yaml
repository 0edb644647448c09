# @component kweave.solvers.proximal_gradient:pogm
# The proximal optimized gradient method (Kim and Fessler 2018).
name: pogm
max_iter: 200  # most iterations
tol: 1.0e-4    # relative change at which to stop
start: guess   # zero or guess
restart: true  # drop the momentum when it points uphill
inner_iter: 5  # dual steps for a proximal map with no closed form, such as that of tv
