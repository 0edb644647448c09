# @component kweave.tasks.scans:kspace
# A measured scan. Cartesian data are centred, with zeros where nothing was sampled.
name: kspace
path: null   # the file
key: null    # the array, if the file holds several
axes: null   # a letter for each axis: z y x, c coil, t time, s shot, r readout
shape: null  # pixels of the image, for a non-Cartesian scan
fov: null    # m: one length, or one for each axis
