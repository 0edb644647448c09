# @component kweave.components.kinetics.models:DualInput
# The liver: inflow from the artery and the portal vein, each with a delay, and one outflow.
# It has the keys of kinetics=tofts.
defaults: [tofts, _self_]
name: dual_input
portal: null     # a CSV file with time and portal (mM in plasma), or the file of the vein's mask
max_delay: 20.0  # s: the longest arterial delay, and the most by which the portal delay exceeds it
ordered: false   # regularized, direct: true keeps k1p at or above k1a, as in healthy liver
