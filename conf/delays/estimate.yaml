# @component kweave.components.delays:estimated_delays
# Gradient delays of a radial scan, found from nearly opposite spokes and corrected.
name: estimate
