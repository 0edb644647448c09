"""Projection by a primal-dual interior-point method whose Newton systems take linear time."""

from collections.abc import Iterator

import numpy as np

from kweave.waveforms import kernels
from kweave.waveforms.problem import ProjectionProblem, lengths


def interior_point(
    problem: ProjectionProblem, margin: float, tol: float
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yield curves and multipliers of Mehrotra's predictor-corrector, until rounding stops it.

    Each limit is a second-order cone that holds s = (radius, Gx), with the multiplier z. The radii
    are reduced by the share `margin`, so that the curves end up inside the true ones. The gap is
    not driven far below `tol` times the cost: a curve that is still outside needs room to get in.
    """
    balls = problem.balls
    x = _slow_curve(problem)
    s = np.zeros((len(balls.radius), 1 + x.shape[1]))
    z = np.zeros_like(s)
    s[:, 0] = balls.radius * (1 - margin)
    z[:, 0] = (problem.cost(x) / len(s) + balls.radius.min() ** 2) / balls.radius
    while True:
        newton = _Newton(problem, x, s, z)
        v = newton.v
        if not np.isfinite(mu := np.vdot(v, v) / len(v)):
            return
        _, _, ds, dz = newton.direction(np.zeros_like(v))
        step = min(1, kernels.room(v, ds), kernels.room(v, dz))
        mu = max((1 - step) ** 3 * mu, min(mu, 0.1 * tol * problem.cost(x) / len(v)))
        dx, change, ds, dz = newton.direction(kernels.centring(v, ds, dz, mu))
        step = min(1, 0.99 * kernels.room(v, ds), 0.99 * kernels.room(v, dz))
        x, s, z = x + step * dx, s + step * change, z + step * newton.scale(dz)
        # A multiplier that rounding puts on its cone's surface would have no scaling.
        z[:, 0] = np.maximum(z[:, 0], lengths(z[:, 1:]) * (1 + 1e-14))
        yield x, -z[:, 1:]


def _slow_curve(problem: ProjectionProblem) -> np.ndarray:
    """Return a start: straight lines between the prescribed points, or else a standstill."""
    affine, index = problem.affine, np.arange(len(problem.curve))
    pinned = np.flatnonzero(affine.free == 0)
    if not pinned.size:
        return affine.nearest(np.tile(problem.curve.mean(0), (len(index), 1)))
    lines = [np.interp(index, pinned, values) for values in affine.origin[pinned].T]
    return affine.nearest(np.stack(lines, -1))


class _Newton:
    """The optimality conditions, linearized at (x, s, z) and scaled so that s and z both are v."""

    def __init__(
        self, problem: ProjectionProblem, x: np.ndarray, s: np.ndarray, z: np.ndarray
    ) -> None:
        self.balls, self.affine, self.pull = problem.balls, problem.affine, problem.curve - x
        self.eta, self.w = kernels.scaling(s, z)
        self.v = self.scale(s)
        self.residual = np.zeros_like(s)
        self.residual[:, 1:] = self.balls(x) - s[:, 1:]
        self.scaled_residual = self.scale(self.residual)
        balls, free = self.balls, np.pad(self.affine.free.ravel(), 1)
        taps = balls.taps * free[balls.point[:, None] + [2, 1, 0]]
        rows = balls.order, balls.point, taps, balls.axes, balls.weights, balls.decays
        factor = kernels.factorize(*rows, self.eta, self.w, len(x))
        self.factor = factor, taps[len(taps) - balls.filtered :], balls.decays
        # Between the two triangular solves, the affine rows are met by an orthogonal projection.
        self.normals = np.empty((x.size, 0))
        if len(self.affine.rows):
            normals = np.kron(self.affine.rows, np.eye(x.shape[1])).reshape(-1, *x.shape)
            halfway = np.stack([kernels.forward(*self.factor, row).ravel() for row in normals], 1)
            self.normals = np.linalg.qr(halfway).Q

    def scale(self, vectors: np.ndarray) -> np.ndarray:
        return kernels.scale(self.eta, self.w, vectors)

    def direction(self, target: np.ndarray) -> tuple[np.ndarray, ...]:
        """Return the changes of x and s, and the scaled ones of s and z that sum to target − v."""
        force = self.pull + self.balls.adjoint(self.scale(target - self.scaled_residual)[:, 1:])
        halfway = kernels.forward(*self.factor, self.affine.tangent(force)).ravel()
        if self.normals.size:
            halfway -= self.normals @ (self.normals.T @ halfway)
        dx = self.affine.tangent(kernels.backward(*self.factor, halfway.reshape(force.shape)))
        change = self.residual.copy()
        change[:, 1:] += self.balls(dx)
        ds = self.scale(change)
        return dx, change, ds, target - self.v - ds
