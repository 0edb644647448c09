# Direct and two-step maps of a mottled tumour at 40-fold undersampling when the model is wrong: one T1
# everywhere, an input that is 4 s late, and a truth with a finite plasma flow.
defaults:
  - config
  - _self_

_takes: about 2 min
_small: ["data.shape=[16,18]", data.frames=10, simulation.refine=1, coils.count=2, solver.max_iter=1, kinetics.max_delay=0, sampling.acceleration=4]

hydra:
  mode: MULTIRUN
  sweeper:
    params:
      experiment: _wrong_t1,_late_input,_finite_flow
      kinetics.method: regularized,direct
