"""Many jobs from one command: grids, studies and searches, here or on a cluster."""
