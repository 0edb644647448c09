"""File formats. Axes and units are converted once, here."""
