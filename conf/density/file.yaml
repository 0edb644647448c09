# @component kweave.components.density:density_file
# A target sampling density from a file: weights on a centred grid of any size that spans k-space.
name: file
path: null  # the file, with the axes of the image
key: null   # the array, if the file holds several
