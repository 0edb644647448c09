# @component kweave.components.data.curves:curves
# Curves for task=fit: a CSV file with time (s), aif and portal (mM in plasma), and the tissues.
name: curves
path: null     # the file
decimal: null  # point or comma, for a file whose numbers could be read both ways
