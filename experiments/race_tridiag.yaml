# Le 2017, fig. 4.3: the three tridiagonal solvers against AL-P2 and MFISTA on non-periodic total
# variation, and our own ADMM beside them.
defaults:
  - config
  - override sampling: poisson
  - override regularizer: tv
  - override race: minimizer
  - _self_

_takes: about 30 s
_small: ["data.shape=[32,32]", solver.max_iter=4, race.iterations=10, sampling.calibration=6]
_published:
  - {label: "ADMM-tridiag on BrainWeb, -21.6 dB", metric: nrmse, value: 0.083, where: {solver: admm_tridiag}}

data:
  shape: [240, 200]
coils:
  count: 6
noise:
  snr_db: 40
sampling:
  acceleration: 6
  calibration: 16
race:
  iterations: 400
solver:
  max_iter: 160
  tol: 0

hydra:
  mode: MULTIRUN
  sweeper:
    params:
      solver: al_tridiag,admm_tridiag,admm_fp_tridiag,al_p2,mfista,admm
