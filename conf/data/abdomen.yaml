# @component kweave.components.data.breathing:abdomen
# An upper abdomen that breathes and takes up contrast. Its first axis runs from head to feet.
name: abdomen
shape: [100, 256]   # pixels: a coronal plane, or [z, y, x]
fov: [0.2, 0.512]   # m: one length, or one for each axis
duration: 91.0      # s, over which the shots follow each other evenly
arrival: 15.0       # s at which the bolus reaches the aorta
amplitude: 0.02     # m that the diaphragm sinks in a mean breath
period: 4.0         # s, of a mean breath
irregularity: 0.15  # relative deviation of the length and the depth of the breaths
delays: [0, 0, 0]   # samples: the gradient delays yy, xx and yx of a radial scan
stepwise: false     # true holds the object still within each frame, in one state of the binning
texture: false      # true mottles the tissue, and varies the liver's k1a, k1p and k2 from voxel to voxel
