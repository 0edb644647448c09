"""Linear operators on torch tensors: ``A(x)``, ``A.H``, ``A @ B`` and ``A.gram``."""

from kweave.operators.base import Diagonal, Identity, Operator
from kweave.operators.coils import Coils
from kweave.operators.differences import Differences
from kweave.operators.fourier.convolution import Convolution
from kweave.operators.fourier.fft import FFT
from kweave.operators.fourier.nufft import NUFFT
from kweave.operators.grid import Grid
from kweave.operators.wavelets import Wavelet

__all__ = [
    "FFT",
    "NUFFT",
    "Coils",
    "Convolution",
    "Diagonal",
    "Differences",
    "Grid",
    "Identity",
    "Operator",
    "Wavelet",
]
