"""The fastest way along a given path (Lustig et al. 2008)."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
import torch
from numba import boolean, float64
from scipy.interpolate import CubicSpline, PPoly
from torch import Tensor

from kweave.compiled import cached
from kweave.errors import InputError, SolverError
from kweave.waveforms.hardware import Hardware, as_shots

_MOST_POINTS = 50_000_000


def reparameterize(
    paths: Sequence[Tensor | np.ndarray] | Tensor | np.ndarray,
    hardware: Hardware,
    corner: float = 20.0,
) -> Tensor:
    """Return (shot, readout, axis) that follow (vertex, axis) paths in 1/m in the least time.

    Where a path turns by more than `corner` degrees, the gradient stops. Between corners the path
    is a cubic spline. All shots take as long as the slowest.
    """
    plans = [_Plan.of(as_shots(path)[0], hardware, corner) for path in paths]
    steps = max(1, math.ceil(max(plan.time[-1] for plan in plans)))
    for _ in range(20):
        if steps * len(plans) > _MOST_POINTS:
            raise InputError(
                f"the trajectory would have {steps * len(plans):.2g} points. Check that the curve "
                "is in 1/m, hardware.gmax in mT/m and hardware.dt in s."
            )
        shots = torch.from_numpy(np.stack([plan.sample(steps + 1) for plan in plans]))
        if hardware.allows(shots):
            return shots
        # The plan keeps to the limits at its nodes. A little more time covers what lies between.
        gradient, slew = hardware.peaks(shots)
        steps = math.ceil(steps * max(gradient / hardware.gmax, math.sqrt(slew / hardware.smax)))
    raise SolverError("the path cannot be followed within the limits: try designer=projection.")


@dataclass(frozen=True)
class _Plan:
    """A path, and at each node its parameter, that parameter's speed, and the time in steps."""

    path: PPoly
    nodes: np.ndarray
    speed: np.ndarray
    time: np.ndarray

    @classmethod
    def of(cls, vertices: np.ndarray, hardware: Hardware, corner: float) -> "_Plan":
        moves = np.linalg.norm(np.diff(vertices, axis=0), axis=1) > 1e-9 * np.abs(vertices).max()
        if not moves.any():
            standstill = PPoly(vertices[None, :1], [0, 1])
            return cls(standstill, standstill.x, np.ones(2), standstill.x)
        path, corners = _spline(vertices[np.concatenate([[True], moves])], corner)
        nodes, first_node = _nodes(path, corners, hardware.max_step)
        # Derivatives jump at corners, so each interval gets its own at both of its ends.
        segment = np.repeat(np.arange(len(path.x) - 1), np.diff(first_node))
        offset = (np.stack([nodes[:-1], nodes[1:]], 1) - path.x[segment, None])[..., None]
        cubic, square, linear, _ = path.c[:, segment, None]
        tangent = (3 * cubic * offset + 2 * square) * offset + linear
        curvature = 6 * cubic * offset + 2 * square

        pace, bend = (hardware.size(torch.from_numpy(v)).amax(1) for v in (tangent, curvature))
        cruise = torch.minimum((hardware.max_step / pace) ** 2, hardware.max_bend / bend).numpy()
        squared = np.minimum(np.append(cruise, math.inf), np.append(math.inf, cruise))
        squared[first_node[corners if hardware.ends == "rest" else corners[1:-1]]] = 0
        width, limits = np.diff(nodes), (hardware.max_bend, hardware.norm == "euclidean")
        _accelerate(
            squared[::-1], width[::-1], -tangent[::-1, ::-1], curvature[::-1, ::-1], *limits
        )
        _accelerate(squared, width, tangent, curvature, *limits)
        speed = np.sqrt(squared)
        return cls(
            path, nodes, speed, np.append(0, (2 * width / (speed[:-1] + speed[1:])).cumsum())
        )

    def sample(self, count: int) -> np.ndarray:
        """Return points at equal times. The acceleration is constant between nodes."""
        time = np.linspace(0, self.time[-1], count)
        node = np.searchsorted(self.time[1:-1], time, side="right")
        since = time - self.time[node]
        acceleration = np.diff(self.speed)[node] / np.diff(self.time)[node]
        return self.path(self.nodes[node] + since * (self.speed[node] + since * acceleration / 2))


def _spline(vertices: np.ndarray, corner: float) -> tuple[PPoly, np.ndarray]:
    """Return the path by chord length, and the vertices that are corners or ends."""
    chords = np.diff(vertices, axis=0)
    length = np.linalg.norm(chords, axis=1)
    directions, knots = chords / length[:, None], np.append(0, length.cumsum())
    turn = np.linalg.norm(np.diff(directions, axis=0), axis=1)
    sharp = turn > max(2 * math.sin(math.radians(corner) / 2), 1e-9)
    corners = np.flatnonzero(np.concatenate([[True], sharp, [True]]))
    coefficients = np.stack([0 * chords, 0 * chords, directions, vertices[:-1]])
    for start, end in pairwise(corners):
        if end - start > 1:
            piece = slice(start, end + 1)
            coefficients[:, start:end] = CubicSpline(knots[piece], vertices[piece]).c
    return PPoly(coefficients, knots), corners


def _nodes(path: PPoly, corners: np.ndarray, max_step: float) -> tuple[np.ndarray, np.ndarray]:
    """Divide each segment finely for its length and its bend. Also return each vertex's node."""
    length = np.diff(path.x)
    cubic, square = np.linalg.norm(path.c[:2], axis=-1)
    turn = (6 * cubic * length + 2 * square) * length
    between_stops = np.repeat(np.diff(path.x[corners]), np.diff(corners))
    needs = [2 * length / max_step, 400 * turn, 32 * length / between_stops - 1e-9]
    parts = np.ceil(np.max(needs, 0).clip(1, 4096)).astype(int)
    first_node = np.append(0, parts.cumsum())
    return np.interp(np.arange(first_node[-1] + 1), first_node, path.x), first_node


@cached((float64[:], float64[:], float64[:, :, :], float64[:, :, :], float64, boolean))
def _accelerate(
    squared: np.ndarray,
    width: np.ndarray,
    tangent: np.ndarray,
    curvature: np.ndarray,
    max_bend: float,
    euclidean: bool,
) -> None:
    """Lower each squared speed to what the hardest acceleration u from the node before reaches.

    At both ends of an interval, the slew is curvature·speed² + tangent·u, which is a + u·b.
    """
    ndim = tangent.shape[2]
    for i in range(len(width)):
        hardest = math.inf
        for end in range(2):
            aa = ab = bb = 0.0
            for axis in range(ndim):
                a = curvature[i, end, axis] * squared[i]
                b = tangent[i, end, axis] + 2 * end * width[i] * curvature[i, end, axis]
                aa, ab, bb = aa + a * a, ab + a * b, bb + b * b
                if axis == ndim - 1 or not euclidean:
                    if bb > 1e-20:
                        root = math.sqrt(ab**2 + bb * max(max_bend**2 - aa, 0.0))
                        hardest = min(hardest, (root - ab) / bb)
                    aa = ab = bb = 0.0
        squared[i + 1] = min(squared[i + 1], squared[i] + 2 * width[i] * max(hardest, 0.0))
