# The liver's parameters from a free-breathing radial scan: by XD-GRASP, by motion-informed
# regularization, and as a direct map (Le 2017, 7.4 and 7.5). Inputs are measured in the scan.
defaults:
  - config
  - _self_

_takes: about 5 min
_small: ["data.shape=[16,24]", data.amplitude=0.004, simulation.refine=1, sampling.shots=48, navigator=recorded, binning.states=2, binning.frames=8, coils.compress=2, kinetics.aif=null, kinetics.portal=null, solver.max_iter=1, seed=0]

hydra:
  mode: MULTIRUN
  sweeper:
    params:
      experiment: liver_xd_grasp,liver,liver_direct
      seed: 0,1
