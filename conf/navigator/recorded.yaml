# @component kweave.components.navigator:recorded_navigator
# A trace from a belt or another navigator. Without a file, the true trace of a simulation.
name: recorded
path: null     # values spread evenly over the scan, or columns of time (s) and value
key: null      # the array or column, if the file holds several; alone, it refers to the data's own file
invert: false  # true if the trace falls on breathing in
