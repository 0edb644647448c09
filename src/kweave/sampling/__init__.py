"""Where k-space is sampled: masks and trajectories."""

from kweave.sampling.pattern import Pattern

__all__ = ["Pattern"]
