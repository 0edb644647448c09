# The whole chain of Le 2017, section 6.4, against GRASP, on a stack of stars with gradient delays
# and irregular breathing. nrmse_views compares both with the object at the moment of each spoke.
defaults:
  - config
  - _self_

_takes: about 3 min
_small: [simulation.refine=1, "data.shape=[8,12,16]", sampling.shots=100, data.duration=20, data.arrival=5, data.amplitude=0.03, binning.frames=2, coils.count=2, coils.calibration=12, solver.max_iter=2, seed=0]

simulation:
  refine: 2

hydra:
  mode: MULTIRUN
  sweeper:
    params:
      seed: 0,1
      experiment: free_breathing_grasp,free_breathing
