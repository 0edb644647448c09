# @component kweave.components.data.objects:photo
# The photograph of a cameraman that comes with scikit-image, cropped to the shape's proportions.
name: photo
shape: [216, 270]  # pixels: [y, x]
