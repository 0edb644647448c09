# @component kweave.components.support:ellipse
# The image is zero outside an ellipse, or an ellipsoid in 3D.
name: ellipse
size: 1.0    # full widths, as shares of the field of view: one number, or one for each axis
centre: 0.0  # offsets from the middle, likewise
