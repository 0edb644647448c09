# @component kweave.solvers.gauss_newton:gauss_newton
# Parameter maps of a signal model, straight from the data, as kinetics.method=direct asks.
name: gauss_newton
max_iter: 25    # most iterations
tol: 8.0e-3     # stop when the series' relative change stays under this
start: guess    # the baseline comes from a first image
inner_iter: 10  # conjugate gradient steps in each iteration
