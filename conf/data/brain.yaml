# @component kweave.components.data.objects:brain
# A built-in synthetic head, in 2D or 3D. Each seed is another subject.
name: brain
shape: [256, 256]  # pixels: [y, x] or [z, y, x]
fov: 0.22          # m: one length, or one for each axis
contrast: t1       # t1, t2 or pd
height: 0.0        # where a 2D slice lies, from -0.6 (low) to 0.6 (high)
