# Le 2017, fig. 3.5: the error in the object against the acceleration, with a tight elliptical
# support and with one that holds every pixel.
defaults:
  - config
  - override sampling: poisson
  - override support: ellipse
  - override regularizer: tv
  - override solver: al_mask
  - _self_

_takes: about 30 s
_small: ["data.shape=[32,32]", solver.max_iter=4, sampling.acceleration=3]

monitor: false
noise:
  snr_db: 40
regularizer:
  tv:
    weight: 3.0e-4
    periodic: true
    diagonal: true
sampling:
  calibration: 9
solver:
  max_iter: 800

hydra:
  mode: MULTIRUN
  sweeper:
    params:
      sampling.acceleration: 4,8,12,16
      support.size: "[0.94,0.78],2"
