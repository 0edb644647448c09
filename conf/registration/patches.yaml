# @component kweave.components.registration:patches
# Patch matching by whole pixels along the first axis (Le 2017).
name: patches
images: data     # data reconstructs each state from all its shots; truth takes the true first frame
gain: 1.0        # multiplies the fields; anything but 1 makes the model wrong on purpose
patch: 9         # pixels: width of a patch
reach: 12        # pixels: the longest shift that is tried
bias: 0.05       # 1/pixel: how much a shift raises the cost of its match
