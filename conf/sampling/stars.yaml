# @component kweave.sampling.views:stars
# Golden-angle spokes; in 3D a stack of stars, with each spoke at every height before the next.
name: stars
shots: 600     # number of spokes in the plane, which the frames of a series share
samples: null  # samples on a spoke; null is twice the image's size
angle: null    # degrees from one spoke to the next; null is 111.246, and Le 2017 takes 137.508
