# @component kweave.components.data.objects:pincat
# The PINCAT cardiac perfusion series (Sharif and Bresler 2007; Lingala et al. 2011).
name: pincat
path: null   # the file; null downloads it once into the cache
url: https://web.eecs.umich.edu/~fessler/irt/reproduce/19/lin-19-edp/data/aperiodic_pincat.mat  # where it is downloaded from
key: null    # the array, if the file holds several
axes: yxt    # the array's axes
shape: null  # pixels [y, x] to resample to
fov: 0.192   # m
frame: null  # the index of one frame; null takes the series
