# Table 5.2 of Le (2017): the errors of Ktrans and kep in a lesion of moderate enhancement, for data
# sharing, splines, and wide and narrow rectangles. The weights come from dce_weights.
defaults:
  - config
  - _self_

_takes: about 10 min
_small:
  - "data.shape=[20,28]"
  - lesion.frames=12
  - sampling.acceleration=6
  - solver.max_iter=1
  - seed=0
_published:
  - {label: "Le 2017, data sharing", metric: ktrans_error, value: 0.25, where: {experiment: dce_sharing}}
  - {label: "Le 2017, data sharing", metric: kep_error, value: 0.06, where: {experiment: dce_sharing}}
  - {label: "Le 2017, splines", metric: ktrans_error, value: 0.112, where: {experiment: dce_moderate}}
  - {label: "Le 2017, splines", metric: kep_error, value: 0.025, where: {experiment: dce_moderate}}
  - {label: "Le 2017, wide rectangles", metric: ktrans_error, value: 0.156, where: {experiment: dce_wide}}
  - {label: "Le 2017, wide rectangles", metric: kep_error, value: 0.055, where: {experiment: dce_wide}}
  - {label: "Le 2017, narrow rectangles", metric: ktrans_error, value: 0.156, where: {experiment: dce_narrow}}
  - {label: "Le 2017, narrow rectangles", metric: kep_error, value: 0.025, where: {experiment: dce_narrow}}

hydra:
  mode: MULTIRUN
  sweeper:
    params:
      lesion: moderate
      experiment: dce_sharing,dce_moderate,dce_wide,dce_narrow
      seed: 0,1,2
