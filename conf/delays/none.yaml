# The trajectory is taken as it is stated.
name: none
