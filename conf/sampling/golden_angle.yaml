# @component kweave.sampling.series:golden_angle
# For a 2D series: spokes that keep turning by the golden angle, so that no frame repeats another.
name: golden_angle
shots: 8              # spokes in each frame
samples: null         # samples on a spoke; null is twice the image's size
angle: 111.246117975  # degrees from spoke to spoke; Le (2017) takes 137.5
