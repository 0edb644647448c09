# @component kweave.components.designer:reparameterization
# The same path in the least time (Lustig et al. 2008), with a stop at each corner.
name: reparameterization
corner: null  # degrees: a sharper turn between two points is a corner; null is 20, or 0 for a tour
