# Motion in the regularizer against motion in the forward model (Le 2017, section 6.2.2): from the
# true states or from the k-space alone, and right or reversed on purpose.
defaults:
  - config
  - _self_

_takes: about 6 min
_small: ["data.shape=[20,32]", sampling.acceleration=4, sampling.calibration=4, sampling.passes=6, binning.frames=6, coils.count=2, solver.max_iter=2, data.duration=12, registration.gain=-1, registration.images=data]

hydra:
  mode: MULTIRUN
  sweeper:
    params:
      experiment: motion_informed,motion_in_model
      registration.images: truth,data
      registration.gain: 1,-1
