# @component kweave.tasks.jacobians:jacobians
# Measure the gradient with respect to a trajectory against autograd through an interpolation.
name: jacobians
operator: inverse  # forward, gram, or inverse for that of A'A + weight I
kernel: kaiser_bessel  # the baseline's: kaiser_bessel, read bilinearly from a table, or plain bilinear
weight: 1.0        # in the inverse, relative to eigenvalues of 1 at full sampling
iterations: 20     # conjugate-gradient steps of the inverse
accuracy: true     # compare both with an explicit DFT, which suits small problems only
repeats: 3         # timed runs, of which the fastest counts
