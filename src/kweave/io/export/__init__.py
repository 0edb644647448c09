"""Images and trajectories for other programs."""
