"""Numba sources, which `kweave.compiled.Native` imports only to compile them."""

#: The complex numbers that move through one vector instruction.
LANES = 8
