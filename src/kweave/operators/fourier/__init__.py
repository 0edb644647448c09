"""Fourier sampling: Cartesian, non-uniform, in frames, and under off-resonance."""
