# The fastest solver that accepts the problem.
name: auto
