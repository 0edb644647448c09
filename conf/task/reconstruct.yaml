# @component kweave.tasks.reconstruct:reconstruct
# Reconstruct an image from simulated or measured k-space.
name: reconstruct
