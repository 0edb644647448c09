# @component kweave.solvers.streamed_cg:streamed_cg
# Nonlinear conjugate gradients in the least memory, for series of volumes and rounded potentials.
name: streamed_cg
max_iter: 200  # most iterations
tol: 1.0e-4    # relative change at which to stop
start: guess   # zero or guess
