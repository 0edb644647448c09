# Time and memory of one gradient against autograd through an interpolating NUFFT (Wang and
# Fessler 2023, tables I and II).
defaults:
  - config
  - override task: jacobians
  - override data: shepp_logan
  - override sampling: radial
  - _self_

_takes: about 20 s
_small: ["data.shape=[12,12]"]
_published:
  - {label: "Gram at 40: speed-up on a CPU", metric: speedup, value: 1.6, where: {task.operator: gram, data.shape: "[40,40]"}}
  - {label: "Gram at 40: memory ratio", metric: memory_ratio, value: 1.1, where: {task.operator: gram, data.shape: "[40,40]"}}
  - {label: "Inverse at 40: speed-up on a CPU", metric: speedup, value: 4.0, where: {task.operator: inverse, data.shape: "[40,40]"}}
  - {label: "Inverse at 40: memory ratio", metric: memory_ratio, value: 50.2, where: {task.operator: inverse, data.shape: "[40,40]"}}
  - {label: "Gram at 400: speed-up on a CPU", metric: speedup, value: 3.1, where: {task.operator: gram, data.shape: "[400,400]"}}
  - {label: "Gram at 400: memory ratio", metric: memory_ratio, value: 1.4, where: {task.operator: gram, data.shape: "[400,400]"}}
  - {label: "Inverse at 400: speed-up on a CPU", metric: speedup, value: 5.7, where: {task.operator: inverse, data.shape: "[400,400]"}}
  - {label: "Inverse at 400: memory ratio", metric: memory_ratio, value: 20.9, where: {task.operator: inverse, data.shape: "[400,400]"}}

sampling:
  shots: 1
task:
  accuracy: false
  repeats: 1

hydra:
  mode: MULTIRUN
  sweeper:
    params:
      data.shape: "[40,40],[400,400]"
      task.operator: gram,inverse
