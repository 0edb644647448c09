# @component kweave.components.designer:projection
# The nearest playable curve of the same duration, by a banded interior-point method.
name: projection
tol: 1.0e-6    # share by which the distance to the input may exceed the least possible
max_iter: 200  # most iterations; about 10 to 25 are needed
