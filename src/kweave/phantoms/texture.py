"""Unevenness that is attached to tissue, and so can be drawn wherever the tissue has moved."""

import math
from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import grid_sample

_WAVES = 96
# Bounds the memory of a (point, wave) matrix.
_CHUNK = 4096
# The nodes of a table along each parameter, and the curves that span it.
_NODES, _MODES = 21, 7


def mottle(
    points: Sequence[Tensor],
    rng: np.random.Generator,
    wavelengths: tuple[float, float],
    pixel: float = 0.0,
) -> Tensor:
    """Return noise of variance 1 at any points: plane waves, with equal power in each octave.

    Waves fade as they would in the mean over a `pixel`, so that a coarse grid has no aliases.
    """
    lengths = np.exp(rng.uniform(math.log(wavelengths[0]), math.log(wavelengths[1]), _WAVES))
    directions = rng.normal(size=(len(points), _WAVES))
    directions *= math.tau / lengths / np.linalg.norm(directions, axis=0)
    heights = math.sqrt(2 / _WAVES) * np.sinc(np.minimum(pixel / lengths, 1))
    k, phase, height = (
        torch.from_numpy(a).float() for a in (directions, rng.uniform(0, math.tau, _WAVES), heights)
    )
    places = torch.stack(torch.broadcast_tensors(*points), -1)
    parts = [torch.addmm(phase, p, k).cos_() @ height for p in places.flatten(0, -2).split(_CHUNK)]
    return torch.cat(parts).reshape(places.shape[:-1])


class Family:
    """Curves with three parameters from −1 to 1, as the central one plus a sum of a few modes.

    `curve(times, a, b, c)` broadcasts over its parameters. The modes are the singular vectors of
    a table of such curves at `times`.
    """

    def __init__(self, curve: Callable[..., Tensor], times: Tensor) -> None:
        self.curve = curve
        table = self._departures(times)
        rows = torch.linalg.eigh(table.T @ table).eigenvectors[:, -_MODES:]
        self.mixtures = torch.linalg.qr(table @ rows).Q

    def modes(self, times: Tensor) -> Tensor:
        """Return (mode, time)."""
        return torch.cat([self.mixtures.T @ self._departures(t) for t in times.split(1024)], 1)

    def shares(self, parameters: Tensor) -> Tensor:
        """Return (mode, point) for (parameter, point)."""
        table = self.mixtures.T.reshape(1, -1, *[_NODES] * 3).to(parameters)
        places = parameters.T.flip(1)[None, None, None]
        return grid_sample(table, places, align_corners=True)[0, :, 0, 0]

    def _departures(self, times: Tensor) -> Tensor:
        nodes = torch.linspace(-1, 1, _NODES, dtype=torch.float64)
        table = self.curve(times, nodes[:, None, None], nodes[:, None], nodes).flatten(0, 2)
        return table - table[len(table) // 2]
