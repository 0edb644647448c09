# @component kweave.components.data.objects:shepp_logan_analytic
# Shepp-Logan from its analytic Fourier transform, at any field of view, in 2D or 3D.
name: shepp_logan_analytic
shape: [256, 256]  # samples: [y, x] or [z, y, x]
fov: 0.22          # m: one length, or one for each axis; more leaves more of it empty
size: 0.22         # m: the side of the square that the phantom is defined on
