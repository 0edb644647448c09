# Each reconstruction on the trajectory learned for each (Wang and Fessler 2023, table III), at
# 64 x 64 on built-in brains where the paper has 320 x 320 on fastMRI: compare gains, not levels.
defaults:
  - config
  - override experiment: learn_quick
  - _self_

_takes: about 5 min
_small: ["data.shape=[16,16]", sampling.shots=2, sampling.samples=40, task.steps=1, task.sets.subjects=3,
  task.sets.validation=1, task.sets.test=1, "task.method=cg_sense,unrolled", "task.compare=[qpls]"]
_published:
  - {label: "qpls: gain over radial, dB", metric: psnr_gain, value: 2.0, where: {task.method: qpls}}
  - {label: "cg_sense: gain over radial, dB", metric: psnr_gain, value: 2.1, where: {task.method: cg_sense}}
  - {label: "wavelet: gain over radial, dB", metric: psnr_gain, value: 2.4, where: {task.method: wavelet}}
  - {label: "unrolled: gain over radial, dB", metric: psnr_gain, value: 1.5, where: {task.method: unrolled}}
  - {label: "qpls on the trajectory of qpls, dB", metric: psnr_qpls, value: 35.1, where: {task.method: qpls}}
  - {label: "qpls on the trajectory of cg_sense, dB", metric: psnr_qpls, value: 35.1, where: {task.method: cg_sense}}
  - {label: "qpls on the trajectory of wavelet, dB", metric: psnr_qpls, value: 34.9, where: {task.method: wavelet}}
  - {label: "qpls on the trajectory of unrolled, dB", metric: psnr_qpls, value: 35.0, where: {task.method: unrolled}}
  - {label: "cg_sense on the trajectory of qpls, dB", metric: psnr_cg_sense, value: 35.2, where: {task.method: qpls}}
  - {label: "cg_sense on the trajectory of cg_sense, dB", metric: psnr_cg_sense, value: 35.2, where: {task.method: cg_sense}}
  - {label: "cg_sense on the trajectory of wavelet, dB", metric: psnr_cg_sense, value: 34.9, where: {task.method: wavelet}}
  - {label: "cg_sense on the trajectory of unrolled, dB", metric: psnr_cg_sense, value: 35.1, where: {task.method: unrolled}}
  - {label: "wavelet on the trajectory of qpls, dB", metric: psnr_wavelet, value: 34.8, where: {task.method: qpls}}
  - {label: "wavelet on the trajectory of cg_sense, dB", metric: psnr_wavelet, value: 34.9, where: {task.method: cg_sense}}
  - {label: "wavelet on the trajectory of wavelet, dB", metric: psnr_wavelet, value: 35.4, where: {task.method: wavelet}}
  - {label: "wavelet on the trajectory of unrolled, dB", metric: psnr_wavelet, value: 35.2, where: {task.method: unrolled}}
  - {label: "unrolled on the trajectory of qpls, dB", metric: psnr_unrolled, value: 34.6, where: {task.method: qpls}}
  - {label: "unrolled on the trajectory of cg_sense, dB", metric: psnr_unrolled, value: 34.6, where: {task.method: cg_sense}}
  - {label: "unrolled on the trajectory of wavelet, dB", metric: psnr_unrolled, value: 34.5, where: {task.method: wavelet}}
  - {label: "unrolled on the trajectory of unrolled, dB", metric: psnr_unrolled, value: 35.0, where: {task.method: unrolled}}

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
  compare: [qpls, cg_sense, wavelet, unrolled]
  network: {blocks: 3, channels: 16}

hydra:
  mode: MULTIRUN
  sweeper:
    params:
      task.method: qpls,cg_sense,wavelet,unrolled
