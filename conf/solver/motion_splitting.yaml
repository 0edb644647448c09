# @component kweave.solvers.motion_splitting:motion_splitting
# ADMM that keeps the Fourier transform apart from the warps (Le 2017, section 7.2.1).
name: motion_splitting
max_iter: 100  # most iterations
tol: 1.0e-4    # relative change at which to stop
start: guess   # zero or guess
penalty: null  # of the split between data and regularizers; null derives it from the weights
inner_iter: 2  # CG steps for the image, and twice as many for the data
