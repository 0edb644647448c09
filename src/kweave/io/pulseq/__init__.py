"""Pulseq sequences (Layton et al. 2017), from version 1.2 to 1.5.1."""

from kweave.io.pulseq.playback import Sequence, read_sequence

__all__ = ["Sequence", "read_sequence"]
