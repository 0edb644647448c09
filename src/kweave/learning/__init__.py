"""Learning a trajectory from the error of its reconstructions (Wang and Fessler 2023)."""
