"""The images that ``task=learn`` trains on, drawn from the options of ``data``."""
