# @component kweave.components.basis:learned
# The principal curves of the series, which make it low rank.
name: learned
source: centre     # centre, of k-space; or model, for the curves that the choice of kinetics can give
rank: null         # number of functions; null takes the fewest that meet the tolerance
tolerance: 3.0e-3  # share of the curves' norm that may be left out, or more if that is noise
calibration: 24    # samples: the width of the centre
