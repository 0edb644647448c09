"""Gradient waveforms: what a scanner can play, and how to make a curve playable."""

from kweave.waveforms.constraints import Constraints
from kweave.waveforms.hardware import GAMMA, Hardware
from kweave.waveforms.projection import project

__all__ = ["GAMMA", "Constraints", "Hardware", "project"]
