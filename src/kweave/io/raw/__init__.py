"""Scans as scanners and converters write them."""
