# The distance to the minimizer is not measured.
name: none
