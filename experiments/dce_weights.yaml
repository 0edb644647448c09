# The grid on which the weights of the DCE recipes are chosen, the same for splines and for both
# rectangles. It runs at half the size, on a seed that no table uses.
defaults:
  - config
  - _self_

_takes: about 3 min
_small:
  - "data.shape=[20,28]"
  - lesion.frames=12
  - sampling.acceleration=6
  - sampling.calibration=4
  - solver.max_iter=2
  - lesion=rapid
  - strength=1
  - regularizer.activity.limit=0.3

seed: 100
data:
  shape: [80, 108]
coils:
  count: 4
sampling:
  calibration: 12
noise:
  snr_db: 23  # the noise in a pixel is then that of 8 coils at 20 dB

hydra:
  mode: MULTIRUN
  sweeper:
    params:
      experiment: dce_moderate,dce_wide,dce_narrow
      lesion: moderate,rapid
      strength: 0.4,1
      regularizer.activity.limit: 0.15,0.3
