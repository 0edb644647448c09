"""The meaning of an image's axes."""

from dataclasses import dataclass

from kweave.operators.base import Shape


@dataclass(frozen=True)
class Grid:
    """A shape with a letter for each axis.

    The letters keep this order: ``c`` channel, ``b`` breathing state, ``t`` time, ``z y x``.
    """

    shape: Shape
    axes: str

    @classmethod
    def of(cls, spatial: Shape, **leading: int) -> "Grid":
        """Build a grid from a spatial shape and leading lengths: ``Grid.of(shape, t=20)``."""
        return cls((*leading.values(), *spatial), "".join(leading) + "zyx"[-len(spatial) :])

    @property
    def spatial(self) -> Shape:
        """The lengths of the spatial axes."""
        return tuple(n for n, axis in zip(self.shape, self.axes, strict=True) if axis in "zyx")

    @property
    def ndim(self) -> int:
        """The number of spatial axes."""
        return len(self.spatial)
