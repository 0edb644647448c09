# Motion-informed regularization against XD-GRASP on radial data from a finer grid, with breathing,
# motion and coil maps taken from the scan.
defaults:
  - config
  - _self_

_takes: about 2 min
_small: ["data.shape=[16,24]", data.amplitude=0.004, simulation.refine=1, sampling.shots=48, navigator=recorded, binning.states=2, binning.frames=4, coils.compress=2, solver.max_iter=1, strength=1]

hydra:
  mode: MULTIRUN
  sweeper:
    params:
      experiment: liver_xd_grasp,liver
      kinetics: none
      strength: 0.3,1,3
