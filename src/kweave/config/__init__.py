"""Finding config files, composing them with Hydra, and checking their keys."""
