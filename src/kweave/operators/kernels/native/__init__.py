"""Numba sources, which `kweave.compiled.Native` imports only to compile them."""

#: The complex numbers that move through one vector instruction.
LANES = 8
#: So many blocks of columns are copied together, so that each visit to a row reads a run of it.
TILE = 16
