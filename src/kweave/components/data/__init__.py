"""The options of ``data``."""
