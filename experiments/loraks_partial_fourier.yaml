# Haldar 2014, fig. 13: C-, G- and S-LORAKS against homodyne, l1 and total variation on one channel,
# with 5/8 partial Fourier sampling, over three seeds.
defaults:
  - config
  - override sampling: partial_fourier
  - override coils: none
  - _self_

_takes: about 30 s
_small: [simulation.refine=1, "data.shape=[32,32]", solver.max_iter=3, seed=0]

monitor: false
data:
  shape: [128, 128]

simulation:
  refine: 2

hydra:
  mode: MULTIRUN
  sweeper:
    params:
      experiment: _zero_filled,_homodyne,_l1,_tv,_loraks_c,_loraks_g,_loraks_s,_loraks_cgs
      seed: 0,1,2
