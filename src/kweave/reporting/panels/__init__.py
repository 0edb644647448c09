"""Sections of the report.

Each module has a ``RANK``, its place on the page, and ``panels(result)``, which yields a `Panel`
for whatever it recognizes among the result's arrays.
"""
