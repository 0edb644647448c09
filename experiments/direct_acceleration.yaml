# Kinetic maps of a mottled tumour from 10-fold to 100-fold undersampling: straight from k-space
# (Le 2017, 7.5), against the best series and its regularized fit.
defaults:
  - config
  - _self_

_takes: about 3 min
_small: ["data.shape=[16,18]", data.frames=10, simulation.refine=1, coils.count=2, solver.max_iter=1, kinetics.max_delay=0, sampling.acceleration=4]

hydra:
  mode: MULTIRUN
  sweeper:
    params:
      experiment: dce_tumour
      kinetics.method: regularized,direct
      sampling.acceleration: 10,20,40,100
