# XD-GRASP against motion-informed regularization (Le 2017, section 6.3.3), on seeds that the
# weights were not tuned on.
defaults:
  - config
  - _self_

_takes: about 4 min
_small: [simulation.refine=1, "data.shape=[20,32]", sampling.acceleration=4, sampling.calibration=4, sampling.passes=6, binning.frames=6, coils.count=2, solver.max_iter=2, seed=0]
_published:
  - {label: XD-GRASP, metric: nrmse, value: 0.11, where: {experiment: xd_grasp}}
  - {label: motion-informed, metric: nrmse, value: 0.076, where: {experiment: motion_informed}}

simulation:
  refine: 2

hydra:
  mode: MULTIRUN
  sweeper:
    params:
      seed: 0,1,2
      experiment: xd_grasp,motion_informed
