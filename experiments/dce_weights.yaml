# The grid on which the weights of the DCE recipes are chosen, the same for splines and for both
# rectangles, on a seed that no table uses. The least sum of both errors in both lesions wins.
defaults:
  - config
  - _self_

_takes: about 55 min
_small:
  - "data.shape=[20,28]"
  - lesion.frames=12
  - sampling.acceleration=6
  - solver.max_iter=2
  - lesion=rapid
  - regularizer.joint_tv.weight=4e-3
  - regularizer.activity.weight=0.03

seed: 100

hydra:
  mode: MULTIRUN
  sweeper:
    params:
      experiment: dce_moderate,dce_wide,dce_narrow
      lesion: moderate,rapid
      regularizer.joint_tv.weight: 2e-3,4e-3,8e-3
      regularizer.activity.weight: 0.003,0.01,0.03,0.1
