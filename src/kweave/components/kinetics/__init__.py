"""The options of ``kinetics``."""
