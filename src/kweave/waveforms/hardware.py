"""What a gradient system can play. The designers, the checker and the export share this rule."""

import math
from dataclasses import dataclass, replace
from typing import Annotated, Literal, Self

import numpy as np
import torch
from pydantic import Field, PositiveFloat
from torch import Tensor

from kweave.errors import InputError, SolverError, dimensions
from kweave.waveforms.nerves import Nerves

#: The gyromagnetic ratio of the proton, in Hz/T.
GAMMA = 42.576e6
#: A limit holds if it is exceeded by no more than this share, which is left for rounding.
ROUNDING = 1e-10


@dataclass(frozen=True, kw_only=True)
class Hardware:
    """Limits on a trajectory k of (..., readout, axis) in 1/m, whose points are `dt` seconds apart.

    Attributes
    ----------
    gmax, smax
        The largest gradient in mT/m, and the largest slew rate in T/m/s.
    norm
        Whether they bound the length of the vector, or each axis by itself.
    ends
        With ``rest``, the gradient is zero before the first point and after the last, and those two
        steps count as slew. With ``free``, ramps outside the readout take care of them.
    chronaxie, rheobase, coil_length, nerve_limit
        The convolution model of nerve stimulation, in s, T/s and m, and the share of its threshold
        that is allowed. Without the first three, stimulation is not limited.

    Examples
    --------
    >>> line = torch.arange(5.0)[:, None] * torch.tensor([3.0, 4.0])
    >>> Hardware(ends="free").allows(line), Hardware(ends="rest").allows(line)
    (True, False)
    """

    gmax: PositiveFloat = 40.0
    smax: PositiveFloat = 150.0
    dt: Annotated[float, Field(gt=0, le=1e-3)] = 4e-6
    norm: Literal["euclidean", "per_axis"] = "euclidean"
    ends: Literal["rest", "free"] = "rest"
    chronaxie: Annotated[float, Field(ge=1e-5, le=1e-2)] | None = None
    rheobase: PositiveFloat | None = None
    coil_length: Annotated[float, Field(gt=0, le=2)] | None = None
    nerve_limit: Annotated[float, Field(gt=0, le=1.5)] = 0.8

    def __post_init__(self) -> None:
        if not all(0 < value < math.inf for value in (self.gmax, self.smax, self.dt)):
            raise InputError("gmax, smax and dt are positive numbers.")
        if self.norm not in ("euclidean", "per_axis") or self.ends not in ("rest", "free"):
            raise InputError("norm is euclidean or per_axis, and ends is rest or free.")
        model = (self.chronaxie, self.rheobase, self.coil_length)
        if model != (None,) * 3 and not all(v and v > 0 for v in (*model, self.nerve_limit)):
            raise InputError(
                "the nerve model needs positive values of hardware.chronaxie, hardware.rheobase "
                "and hardware.coil_length. To do without it, set all three to null."
            )

    @property
    def nerves(self) -> Nerves | None:
        """The nerve model, if there is one."""
        if not (self.chronaxie and self.rheobase and self.coil_length):
            return None
        return Nerves(self.chronaxie, self.rheobase / self.coil_length, self.nerve_limit)

    def without_nerves(self) -> Self:
        return replace(self, chronaxie=None, rheobase=None, coil_length=None)

    @property
    def max_step(self) -> float:
        """The bound on the first difference of k, in 1/m."""
        return GAMMA * 1e-3 * self.gmax * self.dt

    @property
    def max_bend(self) -> float:
        """The bound on the second difference of k, in 1/m."""
        return GAMMA * self.smax * self.dt**2

    def gradient(self, k: Tensor | np.ndarray) -> Tensor:
        """Return the gradient between each point and the next, in mT/m."""
        return torch.as_tensor(k).double().diff(dim=-2) * (1e3 / (GAMMA * self.dt))

    def slew(self, k: Tensor | np.ndarray) -> Tensor:
        """Return the slew rate in T/m/s: at every point with ends at rest, else at inner ones."""
        gradient = self.gradient(k)
        if self.ends == "rest":
            gradient = torch.nn.functional.pad(gradient, (0, 0, 1, 1))
        return gradient.diff(dim=-2) * (1e-3 / self.dt)

    def size(self, vectors: Tensor) -> Tensor:
        """Return the norm that the limits bound, over the last axis."""
        order = 2 if self.norm == "euclidean" else math.inf
        size: Tensor = torch.linalg.vector_norm(vectors, order, dim=-1)
        return size

    def peaks(self, k: Tensor | np.ndarray) -> tuple[float, float]:
        """Return the largest gradient in mT/m, and the largest slew rate in T/m/s."""
        gradient, slew = (
            float(self.size(waveform.detach()).max()) if waveform.numel() else 0.0
            for waveform in (self.gradient(k), self.slew(k))
        )
        return gradient, slew

    def stimulation(self, k: Tensor | np.ndarray) -> float:
        """Return the peak of the nerve model for the readouts alone, or 0 if there is no model."""
        if self.nerves is None or not (slew := self.slew(k).numpy(force=True)).size:
            return 0.0
        return float(np.linalg.norm(self.nerves.response(slew, self.dt), axis=-1).max())

    def load(self, k: Tensor | np.ndarray) -> float:
        """Return the highest of the peaks, as a multiple of its limit."""
        gradient, slew = self.peaks(k)
        return max(gradient / self.gmax, slew / self.smax, self.stimulation(k) / self.nerve_limit)

    def allows(self, k: Tensor | np.ndarray) -> bool:
        """Tell whether the trajectory can be played."""
        return self.load(k) <= 1 + ROUNDING

    def check(self, k: Tensor | np.ndarray) -> None:
        """Raise an error unless the trajectory can be played."""
        if (stimulation := self.stimulation(k)) > self.nerve_limit * (1 + ROUNDING):
            raise SolverError(
                f"the trajectory reaches {stimulation:.4g} of the nerve threshold, but the limit "
                f"is {self.nerve_limit:g}."
            )
        if not self.allows(k):
            gradient, slew = self.peaks(k)
            raise SolverError(
                f"the trajectory needs {gradient:.6g} mT/m and {slew:.6g} T/m/s, but the limits "
                f"are {self.gmax:g} and {self.smax:g}."
            )


def as_shots(curves: Tensor | np.ndarray) -> np.ndarray:
    """Return (..., readout, axis) curves as a checked array of (shot, readout, axis) doubles."""
    array = curves.numpy(force=True) if isinstance(curves, Tensor) else np.asarray(curves)
    if array.ndim < 2 or array.shape[-2] < 2 or array.shape[-1] > 3 or not array.size:
        raise InputError(
            f"the curves are {dimensions(array.shape)}, but must be (shot, readout, axis), with "
            "at least 2 points and at most 3 axes."
        )
    if np.iscomplexobj(array) or not np.isfinite(array).all():
        raise InputError("the curves hold complex, NaN or infinite coordinates.")
    return np.array(array, float, order="C").reshape(-1, *array.shape[-2:])
