# @component kweave.solvers.spline:spline
# The augmented Lagrangian for a Cartesian series, in which every update is exact (Le 2017).
name: spline_al
max_iter: 100     # most iterations
tol: 2.0e-4       # relative change at which to stop
start: guess      # zero, or guess for data sharing
form: al          # al, admm or parallel: how many variables the splitting has
penalty: null     # on the split of k-space; null derives it from the weights
inner_iter: null  # conjugate-gradient steps in place of the banded solve; null solves it directly
