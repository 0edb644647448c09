# Training for wavelet POGM on a coarse NUFFT and on a fine one, both tested on the fine one (Wang
# and Fessler 2023, fig. 5), at 64 x 64 on built-in brains: compare the two, not their level.
defaults:
  - config
  - override experiment: learn_quick
  - _self_

_takes: about 3 min
_small: ["data.shape=[16,16]", sampling.shots=2, sampling.samples=40, task.steps=1, task.sets.subjects=3,
  task.sets.validation=1, task.sets.test=1, solver.max_iter=2]
_published:
  - {label: "Coarse NUFFT, dB", metric: psnr, value: 35.4, where: {task.tolerance: 1e-3}}
  - {label: "Fine NUFFT, dB", metric: psnr, value: 35.4, where: {task.tolerance: 2e-5}}

fourier:
  tolerance: 2.0e-5
normalize: false  # the images peak at 1, as the paper's do
data:
  shape: [64, 64]
sampling:
  shots: 5
  samples: 256
task:
  baseline: false
  test_delay: null
  steps: 100
  kernels: 16
  rate: 0.15
  half_life: 40
  validate_every: 25
  method: wavelet

hydra:
  mode: MULTIRUN
  sweeper:
    params:
      task.tolerance: 1e-3,2e-5
