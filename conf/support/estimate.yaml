# @component kweave.components.support:estimate
# The image is zero outside the outline of the object in a blurred first image.
name: estimate
threshold: 0.06  # share of that image's peak above which a pixel is object
margin: 0.01     # the outline grows by this share of the field of view
