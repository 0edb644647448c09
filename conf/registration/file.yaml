# @component kweave.components.registration:from_file
# Displacements d from a file, as (state, axis, *image): state(r) = reference(r + d(r)).
name: file
path: null   # the file
key: null    # the array, if the file holds several
units: null  # pixels or meters
gain: 1.0    # multiplies the fields
