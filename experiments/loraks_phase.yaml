# Haldar 2014, figs. 7 and 8: the singular values of S fall faster as the phase gets smoother, and
# those of G hardly change, at four radii. Each job's report has its curves.
defaults:
  - config
  - override data: shepp_logan_analytic
  - override sampling: full
  - override coils: none
  - override regularizer: [loraks_g, loraks_s]
  - override solver: adjoint
  - _self_

_takes: about 1 min
_small: ["data.shape=[32,32]", "simulation.phase_bandwidth=0,3", _radius=2, report=false]
_radius: 3

report: true
precision: double
noise:
  snr_db: null
simulation:
  phase: 1.5
regularizer:
  loraks_g:
    radius: ${_radius}
  loraks_s:
    radius: ${_radius}

hydra:
  mode: MULTIRUN
  sweeper:
    params:
      simulation.phase_bandwidth: 0,1,2,3,5,10,20
      _radius: 1,2,3,5
