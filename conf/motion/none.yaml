# No motion in the forward model.
name: none
