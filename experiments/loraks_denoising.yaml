# Haldar 2014, fig. 11: the error of denoising a fully sampled image against the rank, as a share of
# the columns, for C, G and S alone, and for S beside C and G at their own best rank.
defaults:
  - config
  - override sampling: full
  - override coils: none
  - override regularizer: [loraks_c, loraks_g, loraks_s]
  - _self_

_takes: about 1 min
_small: ["data.shape=[32,32]", solver.max_iter=3, "_matrices=C,CGS", "_rank=0.4,0.7"]
_matrices: S
_rank: 0.5
_cases:  # the three weights, and the rank of C and G
  C: {c: 10, g: 0, s: 0, rank: "${_rank}"}
  G: {c: 0, g: 10, s: 0, rank: "${_rank}"}
  S: {c: 0, g: 0, s: 10, rank: "${_rank}"}
  CGS: {c: 3.3, g: 3.3, s: 3.3, rank: 0.6}

monitor: false
data:
  shape: [128, 128]
noise:
  snr_db: 6
regularizer:
  loraks_c:
    radius: 5
    rank: ${_cases.${_matrices}.rank}
    weight: ${_cases.${_matrices}.c}
  loraks_g:
    radius: 5
    rank: ${_cases.${_matrices}.rank}
    weight: ${_cases.${_matrices}.g}
  loraks_s:
    radius: 5
    rank: ${_rank}
    weight: ${_cases.${_matrices}.s}

hydra:
  mode: MULTIRUN
  sweeper:
    params:
      _matrices: C,G,S,CGS
      _rank: 0.3,0.4,0.5,0.6,0.7,0.8,0.9
