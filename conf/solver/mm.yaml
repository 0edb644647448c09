# @component kweave.solvers.proximal_gradient:mm
# Majorize-minimize, for a regularizer that offers a majorizer, beside any convex ones.
name: mm
max_iter: 200  # most iterations
tol: 1.0e-4    # relative change at which to stop
start: guess   # zero or guess
inner_iter: 5  # dual steps for a proximal map with no closed form, such as that of tv
