# Gradient accuracy against autograd through a bilinear lookup in the NUFFT's kernel table, and
# through plain bilinear interpolation (Wang and Fessler 2023, figs. 1 and 2).
defaults:
  - config
  - override task: jacobians
  - override data: shepp_logan
  - override sampling: radial
  - _self_

_takes: about 15 s
_small: ["data.shape=[12,12]", task.operator=inverse, fourier.tolerance=1e-6]
_published:
  - {label: "Forward: error ratio, at least", metric: error_ratio, value: 400, where: {task.operator: forward, task.kernel: kaiser_bessel, fourier.tolerance: 1e-6}}
  - {label: "Gram: error ratio, at least", metric: error_ratio, value: 400, where: {task.operator: gram, task.kernel: kaiser_bessel, fourier.tolerance: 1e-6}}
  - {label: "Inverse: error ratio, at least", metric: error_ratio, value: 400, where: {task.operator: inverse, task.kernel: kaiser_bessel, fourier.tolerance: 1e-6}}

data:
  shape: [40, 40]
sampling:
  shots: 1
task:
  repeats: 1

hydra:
  mode: MULTIRUN
  sweeper:
    params:
      task.operator: forward,gram,inverse
      task.kernel: kaiser_bessel,bilinear
      fourier.tolerance: 1e-4,1e-6
