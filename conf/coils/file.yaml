# @component kweave.components.coils:FromFile
# Maps from a file.
name: file
path: null  # the file; null, with a key, is the data's own file
key: null   # the array, if the file holds several
axes: null  # a letter for each axis: c, z, y, x, l if there are maps for each slice, m for sets
