# @component kweave.components.data.relaxation:relaxation
# The built-in head at the times or flip angles of mapping, with its true T1 or T2. Each seed is another subject.
name: relaxation
shape: [128, 128]  # pixels: [y, x] or [z, y, x]
fov: 0.22          # m: one length, or one for each axis
