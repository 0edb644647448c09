# @component kweave.sampling.views:line_series
# Cartesian readouts along the first axis, one after the other, in passes of variable density.
name: line_series
passes: 20          # each draws its own lines
acceleration: 10.0  # lines of the grid for each line of a pass
calibration: 8      # lines: width of the centre that every pass takes
decay: 4.0          # the odds of a line fall as (1 + decay |k|)^-2, with |k| = 1 at the edge
order: random       # or vdrad, for golden-angle spokes through the lines of a volume
