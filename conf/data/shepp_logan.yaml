# @component kweave.components.data.objects:shepp_logan
# The Shepp-Logan head phantom, in 2D or 3D.
name: shepp_logan
shape: [256, 256]  # pixels: [y, x] or [z, y, x]
fov: 0.22          # m: one length, or one for each axis
