"""What a run stores: its result, its folder and its checkpoints."""
