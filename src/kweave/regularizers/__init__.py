"""Regularizers: a transform under a potential, or any cost with a prox, gradient or majorizer."""

from kweave.operators.signal import Parameter, SignalModel
from kweave.regularizers.denoiser import Denoiser
from kweave.regularizers.parametric import Parametric
from kweave.regularizers.potentials import L1, Fair, Huber, Potential, Quadratic
from kweave.regularizers.term import Regularizer, Term

__all__ = [
    "L1",
    "Denoiser",
    "Fair",
    "Huber",
    "Parameter",
    "Parametric",
    "Potential",
    "Quadratic",
    "Regularizer",
    "SignalModel",
    "Term",
]
