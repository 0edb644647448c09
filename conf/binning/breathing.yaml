# @component kweave.components.binning:by_breathing
# Sorts the shots into frames, and by the navigator into breathing states. State 0 is exhaled.
name: breathing
states: 4           # number of breathing states
frames: 20          # of equal length
direction: true     # tell breathing in from breathing out, so that the states form a cycle
spacing: amplitude  # amplitude makes the levels equally wide, and count the states equally full
duration: null      # s that a measured scan took
