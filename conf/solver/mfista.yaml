# @component kweave.solvers.proximal_gradient:mfista
# Monotone FISTA (Beck and Teboulle 2009): the cost never rises.
name: mfista
max_iter: 200  # most iterations
tol: 1.0e-4    # relative change at which to stop
start: guess   # zero or guess
restart: true  # drop the momentum after a refused step; with false, set tol=0
inner_iter: 5  # dual steps for a proximal map with no closed form, such as that of tv
