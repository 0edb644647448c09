"""``task=fit``, and the fit that follows a dynamic reconstruction."""
