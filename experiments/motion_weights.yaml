# The grid on which the weights of xd_grasp and motion_informed were sought, at half their size.
defaults:
  - config
  - _self_

_takes: about 5 min
_small: ["data.shape=[20,32]", sampling.acceleration=4, sampling.calibration=4, sampling.passes=6, binning.frames=6, coils.count=2, solver.max_iter=2, _space=5e-5, _states=4e-4]

hydra:
  mode: MULTIRUN
  sweeper:
    params:
      seed: 100
      data.shape: "[50,128]"
      sampling.calibration: 4
      experiment: xd_grasp,motion_informed
      _space: 5e-5,2e-4,8e-4
      _states: 1e-4,4e-4,8e-4,1.6e-3,3.2e-3,6.4e-3
