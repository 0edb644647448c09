# @component kweave.sampling.vdrad:vdrad
# VDRad: golden-angle spokes on the Cartesian grid, which return often to the centre (Le 2017).
name: vdrad
acceleration: 12.0  # grid points for each readout of a frame; the few that repeat count once
calibration: 0      # samples: width of a centre that every frame takes
decay: 4.0          # the visits to a point fall as (1 + decay |k|)^-2, with |k| = 1 at the edge
twist: 0.5          # turns that a spoke makes from the centre to the edge; 0 is straight
