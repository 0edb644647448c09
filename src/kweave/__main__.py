"""``python -m kweave``."""

from kweave.cli import program

program()
