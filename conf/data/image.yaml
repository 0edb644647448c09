# @component kweave.tasks.objects:image
# Your own image, volume or series, as the object of a simulation.
name: image
path: null   # the file
key: null    # the array, if the file holds several
axes: null   # the array's axes, from t, z, y and x; null is yx or zyx
shape: null  # pixels to resample to
fov: null    # m: one length, or one for each axis
slice: all   # of a volume: the index along z, middle, or all
