"""Linear operators on torch tensors: ``A(x)``, ``A.H``, ``A @ B`` and ``A.gram``."""

from kweave.operators.base import Diagonal, Identity, Operator
from kweave.operators.coils import Coils
from kweave.operators.convolution import Convolution
from kweave.operators.differences import Differences
from kweave.operators.fft import FFT
from kweave.operators.nufft import NUFFT
from kweave.operators.wavelets import Wavelet

__all__ = [
    "FFT",
    "NUFFT",
    "Coils",
    "Convolution",
    "Diagonal",
    "Differences",
    "Identity",
    "Operator",
    "Wavelet",
]
