# @component kweave.sampling.series:subframes
# For a series: a new Poisson disc for each group of frames, dealt out among them (Le 2017).
name: subframes
acceleration: 12.0  # grid points for each sample, in one frame
group: 3            # frames that together cover the centre once
calibration: null   # width of the centre in samples; null is 24, or less if samples are few
decay: 4.0          # the spacing at the edge is 1 + decay times that at the centre
