# @component kweave.solvers.augmented:al_mask
# The augmented Lagrangian for a support mask, with no inner iteration (Le 2017, chapter 3).
name: al_mask
max_iter: 300       # most iterations
tol: 2.0e-4         # relative change at which to stop
start: guess        # zero or guess
threshold: 0.02     # of the shrinkage, as a share of the first image's peak
data_condition: 24  # condition number of the Hessian of the coil images
condition: 12       # condition number of the regularizers' Hessian
