"""``task=design``, and the samplings that follow a target density."""
