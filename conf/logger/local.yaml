# Results stay in the run's folder.
name: local
