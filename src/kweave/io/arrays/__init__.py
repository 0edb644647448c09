"""Numeric arrays and images in the files of other programs."""
