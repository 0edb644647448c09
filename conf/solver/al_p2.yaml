# @component kweave.solvers.augmented:al_p2
# AL-P2 (Ramani and Fessler 2011), for periodic and non-periodic differences.
name: al_p2
max_iter: 300       # most iterations
tol: 2.0e-4         # relative change at which to stop
start: guess        # zero or guess
threshold: 0.02     # of the shrinkage, as a share of the first image's peak
data_condition: 24  # condition number of the Hessian of the coil images
condition: 12       # condition number of the regularizers' Hessian
inner_iter: 2       # conjugate-gradient steps for the regularizers' copy, with a support
