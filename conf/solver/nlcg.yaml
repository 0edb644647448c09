# @component kweave.solvers.nlcg:nlcg
# Nonlinear conjugate gradients, for quadratic, Huber and Fair potentials.
name: nlcg
max_iter: 200        # most iterations
tol: 1.0e-4          # relative change at which to stop
start: guess         # zero or guess
line_iter: 3         # steps of each line search, none of which applies an operator
precondition: false  # true divides by a circulant fit of the Hessian, for non-Cartesian sampling
