# @component kweave.components.coils:NoMaps
# No maps: each channel is an image, and a single channel has no coil axis.
name: none
