# @component kweave.sampling.trajectories:radial
# Spokes through the centre, in the plane or over the sphere.
name: radial
acceleration: 4.0  # relative to the Nyquist rate at the edge; used if shots is null
shots: null        # number of spokes
samples: null      # samples on a spoke; null is twice the image's size
order: uniform     # uniform, or golden for steps of 111.25 degrees
