# @component kweave.components.coils:Birdcage
# Simulated coils around the object, whose maps the reconstruction knows.
name: birdcage
count: 8  # number of coils
