# Le 2017, fig. 4.16: the error of an inpainted photograph, at its border and in all, with periodic
# and non-periodic differences.
defaults:
  - config
  - override experiment: inpaint
  - _self_

_takes: about 20 s
_small: ["data.shape=[32,32]", solver.max_iter=4]
_published:
  - {label: "Non-periodic, on another photograph", metric: nrmse, value: 0.153, where: {regularizer.tv.periodic: false}}
  - {label: "Periodic, on another photograph", metric: nrmse, value: 0.155, where: {regularizer.tv.periodic: true}}

report: true
data:
  shape: [432, 540]

hydra:
  mode: MULTIRUN
  sweeper:
    params:
      regularizer.tv.periodic: false,true
