# @component kweave.solvers.tridiagonal:tridiagonal
# al_tridiag with a consensus variable, which makes it an ADMM (Le 2017, 4.3.3).
name: admm_tridiag
max_iter: 300         # most iterations
tol: 2.0e-4           # relative change at which to stop
start: guess          # zero or guess
form: admm            # al, admm or parallel: how the copies of the image are tied
balance: null         # share of the data on the last axis's copy, from 0 to 1; null is even
wavelet_balance: 1.0  # share of the wavelet term on that copy, from 0 to 1
threshold: 0.02       # of the shrinkage, as a share of the first image's peak
data_condition: 24    # condition number of the Hessian of the coil images
condition: 12         # condition number of each tridiagonal Hessian
