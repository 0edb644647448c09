"""Receive coils (SENSE; Pruessmann et al. 1999)."""

from collections.abc import Sequence
from functools import cached_property

from torch import Tensor

from kweave.errors import InputError, dimensions
from kweave.operators.base import Diagonal, Identity, Operator
from kweave.operators.fourier.convolution import Convolution
from kweave.operators.linalg import squared_magnitude


class Coils(Operator):
    """Turns an image into one image for each coil.

    Parameters
    ----------
    maps
        Sensitivities of shape (coil, *spatial shape).
    shape
        The image's shape, if it has frames before its spatial axes. The coil axis comes first.
    """

    def __init__(self, maps: Tensor, shape: Sequence[int] | None = None) -> None:
        count, *spatial = maps.shape
        shape = tuple(spatial if shape is None else shape)
        if list(shape[-len(spatial) :]) != spatial:
            raise InputError(
                f"the coil maps are {dimensions(spatial)}, but the image is {dimensions(shape)}."
            )
        super().__init__(shape, (count, *shape))
        self.maps = maps
        self._aligned = maps.reshape(count, *[1] * (len(shape) - len(spatial)), *spatial)
        self._coil_axis = -len(shape) - 1

    def forward(self, x: Tensor) -> Tensor:
        return self._aligned * x.unsqueeze(self._coil_axis)

    def adjoint(self, y: Tensor) -> Tensor:
        return (self._aligned.conj() * y).sum(self._coil_axis)

    @cached_property
    def energy(self) -> Tensor:
        """Σ|S|² over the coils, the diagonal of S′S."""
        return squared_magnitude(self.maps).sum(0)

    @cached_property
    def gram(self) -> Operator:
        return Diagonal(self.energy, self.in_shape)

    def sandwich(self, middle: Operator) -> Operator:
        if isinstance(middle, Identity):
            return self.gram
        if (
            isinstance(middle, Convolution)
            and middle.maps is None
            and middle.shape == self.maps.shape[1:]
            and len(middle.in_shape) <= len(self.in_shape)
        ):
            return Convolution(middle.shape, middle.spectrum, self.maps)
        return super().sandwich(middle)

    @property
    def norm_bound(self) -> float:
        return float(self.energy.detach().max()) ** 0.5
