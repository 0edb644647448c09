# @component kweave.components.binning:by_time
# Sorts the shots into frames, in the order in which they were taken.
name: time
frames: 20      # of equal length
duration: null  # s that a measured scan took
