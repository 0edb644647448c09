# @component kweave.components.support:from_file
# The image is zero wherever a mask of zeros and ones from a file is.
name: file
path: null  # the file; null, with a key, is the data's own file
key: null   # the array, if the file holds several
axes: null  # the array's axes, from z, y, x and l (slice); null is the image's order
