# The root of every run. Choose an option with group=option, and set a key with key=value.
defaults:
  - _self_
  - kinetics: none  # before the task, which may choose another
  - mapping: none
  - task: reconstruct
  - data: brain
  - lesion: none
  - sampling: auto
  - density: polynomial
  - hardware: generic
  - sequence: gradient_echo
  - delays: none
  - navigator: auto
  - binning: none
  - registration: auto
  - coils: auto
  - field: none
  - support: none
  - basis: none
  - motion: none
  - gating: none
  - regularizer: auto
  - solver: auto
  - race: none
  - uncertainty: none
  - output: npy
  - logger: local
  - experiment: null

seed: 0            # fixes every random choice
device: cpu        # cpu, cuda or cuda:N
precision: single  # single or double
normalize: true    # scale the data so that a first image peaks near 1; false solves the cost as written
strength: 1.0      # multiplies the weight of every regularizer; auto finds it from held-out samples
holdout: null      # a share such as 0.1: solve once more without those samples, and report holdout_error
monitor: true      # record the cost and the error of each iteration, outside the timed solve
report: true       # write report.html and its figures

fourier:
  backend: auto    # the NUFFT: auto, finufft, cufinufft, sigpy or exact
  tolerance: null  # its relative error; null is 1e-4 in single precision and 1e-9 in double

noise:
  snr_db: 35       # dB, of the sampled k-space of a simulation; null for no noise
  physical: false  # true simulates a receiver's noise and a gradient echo, so that a protocol costs what it costs
  density: 7.0e-6  # of that noise, in mL of relaxed water times root seconds; a sample has density/sqrt(dwell)

simulation:
  phase: 0.7            # radians: deviation of the smooth phase that a real object is given
  phase_bandwidth: 1.0  # cycles over the field of view in that phase
  refine: 1             # simulate on a grid this many times finer than the reconstruction's
  scan_time: null       # s; with noise.physical, the shots follow from it and the repetition time
  t1: 1.0               # s; with noise.physical, of an object that has no tissues
  t2star: 0.05          # s; with noise.physical, the decay after an excitation unless field.t2star is set; null for none

hardware:
  girf: null          # the gradients' measured response: an .npz, or one of GIRF_X.mat, GIRF_Y.mat and GIRF_Z.mat; or typical, a built-in model
  girf_correct: true  # false simulates the response but reconstructs without it, to show its effect

sampling:
  dwell: 4.0e-6    # s between the samples of a shot
  echo_time: 0.0   # s from excitation to the first sample of a shot

coils:
  compress: null   # keep this many virtual coils
  sets: auto       # of maps; auto takes a second where the object folds onto itself, or all of a file
  save: false      # also write the maps as coil_maps.npy, and in the formats of output=cfl or mat

solver:
  max_iter: null   # most iterations; null leaves it to the solver
  tol: null        # stop when the iterate's relative change stays under this; 0 never; auto follows the noise
  start: null      # zero, or guess for a first image such as the gridded one

hydra:
  run:
    dir: outputs/${now:%Y-%m-%d}/${now:%H-%M-%S}-${unique:}
  sweep:
    dir: outputs/${now:%Y-%m-%d}/${now:%H-%M-%S}-${unique:}
