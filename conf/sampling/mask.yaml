# @component kweave.components.sampling:mask
# A Cartesian mask of zeros and ones from a file, with the axes of its k-space.
name: mask
path: null  # the file; null, with a key, is the data's own file
key: null   # the array, if the file holds several
