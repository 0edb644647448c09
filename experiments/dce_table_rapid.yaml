# Table 5.3 of Le (2017): the errors of Ktrans and kep in a lesion of rapid enhancement, for data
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
  - {label: "Le 2017, data sharing", metric: ktrans_error, value: 0.34, where: {experiment: dce_sharing}}
  - {label: "Le 2017, data sharing", metric: kep_error, value: 0.173, where: {experiment: dce_sharing}}
  - {label: "Le 2017, splines", metric: ktrans_error, value: 0.015, where: {experiment: dce_moderate}}
  - {label: "Le 2017, splines", metric: kep_error, value: 0.002, where: {experiment: dce_moderate}}
  - {label: "Le 2017, wide rectangles", metric: ktrans_error, value: 0.1, where: {experiment: dce_wide}}
  - {label: "Le 2017, wide rectangles", metric: kep_error, value: 0.12, where: {experiment: dce_wide}}
  - {label: "Le 2017, narrow rectangles", metric: ktrans_error, value: 0.0, where: {experiment: dce_narrow}}
  - {label: "Le 2017, narrow rectangles", metric: kep_error, value: 0.003, where: {experiment: dce_narrow}}

hydra:
  mode: MULTIRUN
  sweeper:
    params:
      lesion: rapid
      experiment: dce_sharing,dce_moderate,dce_wide,dce_narrow
      seed: 0,1,2
