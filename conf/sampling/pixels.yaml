# @component kweave.components.sampling:pixels
# Pixels of the image itself, for inpainting: at random, or where a mask from a file is 1.
name: pixels
acceleration: 4.0  # pixels for each one that is kept at random
path: null         # the mask's file, in place of the random choice
key: null          # the array, if the file holds several
