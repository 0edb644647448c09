# Haldar 2014, figs. 12 and 14: C-, G- and S-LORAKS against l1 and total variation on one channel,
# with 5/8 of the lines or points drawn uniformly and no calibration region, over three seeds.
defaults:
  - config
  - override sampling: lines
  - override coils: none
  - _self_

_takes: about 1 min
_small: [simulation.refine=1, "data.shape=[32,32]", solver.max_iter=3, sampling=lines, seed=0]

monitor: false
data:
  shape: [128, 128]
sampling:
  acceleration: 1.6
  calibration: 1
  decay: 0

simulation:
  refine: 2

hydra:
  mode: MULTIRUN
  sweeper:
    params:
      sampling: lines,poisson
      experiment: _zero_filled,_l1,_tv,_loraks_c,_loraks_g,_loraks_s,_loraks_cgs
      seed: 0,1,2
