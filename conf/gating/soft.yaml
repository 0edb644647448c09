# @component kweave.components.gating:soft_gating
# Soft gating: samples count for less the further the body was from rest (Le 2017).
name: soft
path: null      # the file of the breathing position at each readout, in any unit; null takes a simulation's own
key: null       # the array or column, if the file holds several; without a path, it is in the data's own file
rest: low       # the position at rest: low, high, median, or a value of the trace
threshold: 0.1  # share of the largest displacement up to which the weight is 1
decay: 3.0      # beyond it, the weight falls as exp(-decay * share)
