"""The ``kweave`` command."""

from kweave.cli.command import main, program

__all__ = ["main", "program"]
