# For binning=breathing: the centre of k-space if every shot passes it, or else the recorded trace.
name: auto
