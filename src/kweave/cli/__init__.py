"""The ``kweave`` command."""

from kweave.cli.command import main

__all__ = ["main"]
