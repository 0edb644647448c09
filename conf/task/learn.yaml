# @component kweave.tasks.learn.task:learn
# Learn a playable trajectory, or a Cartesian mask, from the error of its reconstructions (Wang and Fessler 2023).
defaults:
  - /constraints@_global_.constraints: affine

name: learn
cartesian: false     # true learns which readouts of the grid to take, at sampling.acceleration
parameter: null      # a map of kinetics or mapping, such as ktrans or t1: learn the masks of a series for its precision
start: auto          # best, of a quick search over hand designs; spiral; in_out, the best through the centre; or sampling. auto is best unless a sampling is chosen
baseline: true       # report the best hand design beside the result, even if it is not the start
method: cg_sense     # what regularizer=auto means: default, as in task=reconstruct, or the paper's cg_sense, qpls, wavelet or unrolled
compare: []          # further methods that the learned trajectory is tested with
weights:             # of each method's regularizer
  cg_sense: 1.0e-3   # tikhonov, relative to eigenvalues of 1 at full sampling
  qpls: 1.0e-3       # smoothness, likewise
  wavelet: 1.0e-3    # l1 wavelet, relative to an image whose brightest part is 1
  unrolled: 0.05     # the first value of the network's data-consistency weight
network:             # of method=unrolled
  blocks: 5          # pairs of denoiser and data consistency
  iterations: 8      # conjugate-gradient steps in each block
  layers: 5          # convolutions of the denoiser
  channels: 32       # in each hidden layer
  rate: 1.0e-3       # Adam's step size for the network
gradient: implicit   # through solver=cg or pcg: implicit, or unrolled for plain autograd
assume_converged: false  # true takes the gradient of the exact solution wherever CG stopped, as the paper does
loss: squared        # the squared error of complex images, or psnr, which is of magnitudes
errors:              # of each scan in training and validation: drawn evenly up to these, and not corrected
  delay: 0.0         # s by which each axis's gradient is early or late
  response: 0.0      # share by which each axis distorts more or less than hardware.girf says
  off_resonance: 0.0 # Hz at the peak of a smooth field map
  decay: 0.0         # 1/s by which the signal decays faster
  noise: 0.0         # dB by which the noise is lower or higher; or [least, most], such as [-20, 10]
  weight_power: 0.0  # fixed weights grow as the noise to this power; those of auto follow by their own rule
test_delay: 2.0e-6   # s: the test is repeated with all gradients this early or late; null skips that
steps: 300           # of Adam; raise it to extend a finished run
batch: 2             # images in a step, over all processes
rate: 0.03           # Adam's step size: radians per pixel for control points, or the logarithm of a mask's density
half_life: 150       # steps after which the step sizes have halved; null keeps them
kernels: null        # quadratic B-splines in a shot; null takes enough to follow the start
gradient_penalty: 10.0  # for each radian per pixel of first difference over the limit
slew_penalty: 10.0   # for each radian per pixel of second difference over the limit
project: true        # project onto the limits after each step; the result is projected either way
averaged: null       # project the sum of all steps, which suits a start at the limits; null is true from a hand design
rotated: false       # true keeps the shots of a 2D trajectory rotated copies of one, which needs fewer steps
tolerance: null      # relative error of a coarser NUFFT for training; null is fourier.tolerance
sets:                # of images
  held_out: 0.15     # share of the subjects or slices for validation, and again for the test
  validation: 6      # images in each validation
  test: 12           # images in the final test
  subjects: 60       # built-in brains, in all
  contrasts: null    # of brains and BrainWeb, such as [t1,t2,pd]; null is data.contrast
  subject_pattern: null  # a regular expression whose match in a file's path names its subject
  augment: false     # flip, transpose, shrink and blur the images of training and validation
validate_every: 50   # steps
checkpoint_every: 25 # steps
resume: true         # go on from the checkpoint in hydra.run.dir; false overwrites it
resume_path: null    # the folder of an earlier run to go on from
