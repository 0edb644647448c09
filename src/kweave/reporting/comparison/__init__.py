"""A paper's table and figure: each method of a sweep at its own best setting."""
