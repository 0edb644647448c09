"""Where an image lies, and how large it is."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from kweave.errors import InputError

Lengths = tuple[float, ...]


@dataclass(frozen=True)
class Geometry:
    """The length of each spatial axis, and the thickness of a slice, in metres or unknown."""

    fov: Lengths | None = None
    thickness: float | None = None

    def cropped(self, kept: Sequence[int], shape: Sequence[int]) -> "Geometry":
        """Return the geometry of the central `kept` pixels of an image of `shape`."""
        if self.fov is None:
            return self
        return replace(
            self, fov=tuple(f * m / n for f, m, n in zip(self.fov, kept, shape, strict=True))
        )

    def stacked(self, count: int, width: int) -> "Geometry":
        """Return that of `count` slices, `width` pixels wide. They default to one pixel thick."""
        return Geometry(self.fov and (count * (self.thickness or self.fov[-1] / width), *self.fov))


def lengths(fov: float | Lengths | None, shape: Sequence[int]) -> Lengths | None:
    """Return ``data.fov`` with an entry for each spatial axis."""
    if isinstance(fov, tuple) and len(fov) != len(shape):
        raise InputError(f"data.fov has {len(fov)} lengths, but the image has {len(shape)} axes.")
    return fov if fov is None or isinstance(fov, tuple) else (fov,) * len(shape)
