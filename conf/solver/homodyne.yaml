# @component kweave.solvers.homodyne:homodyne
# Homodyne reconstruction of a partial Fourier scan, without regularizer (Noll et al. 1991).
name: homodyne
max_iter: 1      # it takes one step
weighting: step  # across the centre of k-space: step, or ramp for a smooth transition
