# Haldar 2014, fig. 3: the singular values of C fall faster as the object fills less of the field of
# view, at four radii. Each job's report has its curve.
defaults:
  - config
  - override data: shepp_logan_analytic
  - override sampling: full
  - override coils: none
  - override regularizer: loraks_c
  - override solver: adjoint
  - _self_

_takes: about 30 s
_small: ["data.shape=[32,32]", "data.fov=0.22,0.66", regularizer.loraks_c.radius=2, report=false]

report: true
precision: double
noise:
  snr_db: null
simulation:
  phase: 0

hydra:
  mode: MULTIRUN
  sweeper:
    params:
      data.fov: 0.22,0.44,0.66,0.88,1.1
      regularizer.loraks_c.radius: 1,2,3,5
