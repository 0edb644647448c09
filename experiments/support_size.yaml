# Le 2017, fig. 3.6: the error in the object against the size of an elliptical support, at an
# acceleration of 5.77.
defaults:
  - config
  - override sampling: poisson
  - override support: ellipse
  - override regularizer: tv
  - override solver: al_mask
  - _self_

_takes: about 15 s
_small: ["data.shape=[32,32]", solver.max_iter=4, "support.size=1,2"]

monitor: false
noise:
  snr_db: 40
regularizer:
  tv:
    weight: 3.0e-4
    periodic: true
    diagonal: true
sampling:
  acceleration: 5.77
  calibration: 9
solver:
  max_iter: 800

hydra:
  mode: MULTIRUN
  sweeper:
    params:
      support.size: "[0.94,0.78],[1.05,0.9],[1.2,1.1],2"
