"""The loops of the interior-point method: second-order cones, and a banded factorization.

Each row (v₀, v₁, …) of an array is a vector of its own cone, v₀ ≥ ‖(v₁, …)‖.
"""

import math
from functools import partial

import numpy as np
from numba import float64, int64, njit

from kweave.compiled import cached

kernel = partial(cached, nogil=True, error_model="numpy", fastmath={"contract"})
Indices, Vector, Rows = int64[::1], float64[::1], float64[:, ::1]


@njit(inline="always")
def _tails(a: np.ndarray, b: np.ndarray, j: int) -> float:
    """Return the inner product of two rows, without their first entries."""
    total = 0.0
    for i in range(1, a.shape[1]):
        total += a[j, i] * b[j, i]
    return total


@kernel((Rows, Rows))
def scaling(s: np.ndarray, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return η and w of the Nesterov-Todd scaling W, for which W·W·s = z."""
    eta, w = np.empty(len(s)), np.empty_like(s)
    for j in range(len(s)):
        s_size = np.sqrt(s[j, 0] ** 2 - _tails(s, s, j))
        z_size = np.sqrt(z[j, 0] ** 2 - _tails(z, z, j))
        ratio = z_size / s_size
        norm = 1 / np.sqrt(2 * ratio * (s_size * z_size + s[j, 0] * z[j, 0] + _tails(s, z, j)))
        eta[j], w[j, 0] = np.sqrt(ratio), norm * (z[j, 0] + ratio * s[j, 0])
        for i in range(1, s.shape[1]):
            w[j, i] = norm * (z[j, i] - ratio * s[j, i])
    return eta, w


@kernel((Vector, Rows, Rows))
def scale(eta: np.ndarray, w: np.ndarray, v: np.ndarray) -> np.ndarray:
    """Return W·v: η times the hyperbolic rotation that takes (1, 0, …) to w."""
    out = np.empty_like(v)
    for j in range(len(v)):
        inner = _tails(w, v, j)
        along = v[j, 0] + inner / (1 + w[j, 0])
        out[j, 0] = eta[j] * (w[j, 0] * v[j, 0] + inner)
        for i in range(1, v.shape[1]):
            out[j, i] = eta[j] * (v[j, i] + along * w[j, i])
    return out


@kernel((Rows, Rows, Rows, float64))
def centring(v: np.ndarray, a: np.ndarray, b: np.ndarray, mu: float) -> np.ndarray:
    """Solve v∘t = (μ, 0, …) − a∘b for t, where a∘b = (a·b, a₀b₁ + b₀a₁, …)."""
    t = np.empty_like(v)
    for j in range(len(v)):
        for i in range(1, v.shape[1]):
            t[j, i] = -a[j, 0] * b[j, i] - b[j, 0] * a[j, i]
        head = mu - a[j, 0] * b[j, 0] - _tails(a, b, j)
        t[j, 0] = (v[j, 0] * head - _tails(v, t, j)) / (v[j, 0] ** 2 - _tails(v, v, j))
        for i in range(1, v.shape[1]):
            t[j, i] = (t[j, i] - t[j, 0] * v[j, i]) / v[j, 0]
    return t


@kernel((Rows, Rows))
def room(v: np.ndarray, change: np.ndarray) -> float:
    """Return the longest step from v along `change` that stays in every cone."""
    inverse = 1e-30
    for j in range(len(v)):
        a = change[j, 0] ** 2 - _tails(change, change, j)
        b = v[j, 0] * change[j, 0] - _tails(v, change, j)
        c = v[j, 0] ** 2 - _tails(v, v, j)
        inverse = max(inverse, (math.sqrt(max(b * b - a * c, 0.0)) - b) / c)
    return 1 / inverse


@njit(inline="always", error_model="numpy", fastmath={"contract"})
def _absorb(factor: np.ndarray, row: np.ndarray, weight: float) -> None:
    """Add weight·row·row′ to U′DU, by Givens rotations without square roots (Gentleman 1973)."""
    for i in range(len(row)):
        entry = row[i]
        gain = weight * entry**2
        if gain < 1e-250:
            continue
        pivot = factor[i, i] + gain
        keep, take = factor[i, i] / pivot, weight * entry / pivot
        factor[i, i], weight = pivot, weight * keep
        for k in range(i + 1, len(row)):
            old = factor[i, k]
            factor[i, k] = keep * old + take * row[k]
            row[k] -= entry * old


@kernel((Indices, Indices, Rows, Rows, Vector, Vector, Vector, Rows, int64))
def factorize(
    order: np.ndarray,
    point: np.ndarray,
    taps: np.ndarray,
    axes: np.ndarray,
    weights: np.ndarray,
    decays: np.ndarray,
    eta: np.ndarray,
    w: np.ndarray,
    count: int,
) -> np.ndarray:
    """Factor I + Σ ηⱼ²·Gⱼ′(I + 2wⱼwⱼ′)Gⱼ as U′DU, for the G of `Balls` and w without its head.

    The points are eliminated from the last to the first. Each row of U then holds its own point
    n + 1, the two before it, and the filter's states v[n − 1], which sum up all earlier points by
    v[n] = decays·v[n − 1] + the taps at n. The result is (point, axis, column), with D in the
    place of U's diagonal.

    The terms enter one by one. Their weights can pass 1e16 on long ramps, where adding them up for
    a Cholesky factorization would round the identity away.
    """
    ndim, modes = axes.shape[1], len(decays)
    size, first_filtered = (3 + modes) * ndim, len(eta) - count * (modes > 0)
    result, row = np.empty((count, ndim, size)), np.empty(size)
    factor, later, done = np.zeros((size, size)), np.zeros((size, size)), 0
    for n in range(count - 1, -2, -1):
        factor, later = later, factor
        factor[:] = 0
        for i in range(size - 1, ndim - 1, -1):  # what the later points left, in the new columns
            row[:] = 0
            for k in range(i, size):
                entry = 1.0 if k == i else later[i, k]
                if k < 3 * ndim:
                    row[k - ndim] += entry
                elif n >= 0:
                    row[k] = entry * decays[k // ndim - 3]
                    for tap in range(3):
                        row[tap * ndim + k % ndim] += entry * taps[first_filtered + n, tap]
            _absorb(factor, row, later[i, i])
        for axis in range(ndim):
            row[:] = 0
            row[axis] = 1
            _absorb(factor, row, 1.0)
        while done < len(order) and point[order[done]] == n:
            j, done = order[done], done + 1
            gain = weights.sum() if j >= first_filtered else 1.0
            for term in range(ndim + 1):
                if term < ndim and axes[j, term] == 0:
                    continue
                row[:] = 0
                for axis in range(ndim):
                    share = w[j, 1 + axis] if term == ndim else 1.0 * (axis == term)
                    for tap in range(3):
                        row[tap * ndim + axis] = share * gain * taps[j, tap]
                    for mode in range(modes * (j >= first_filtered)):
                        row[(3 + mode) * ndim + axis] = share * weights[mode] * decays[mode]
                _absorb(factor, row, eta[j] ** 2 * (1 + (term == ndim)))
        if n + 1 < count:
            result[n + 1] = factor[:ndim]
    return result


@kernel((float64[:, :, ::1], Rows, Vector, Rows))
def forward(factor: np.ndarray, taps: np.ndarray, decays: np.ndarray, b: np.ndarray) -> np.ndarray:
    """Solve U′·√D·y = b. `taps` are those of the filtered rows."""
    count, ndim = b.shape
    y, pull = b.copy(), np.zeros((len(decays), ndim))
    for m in range(count - 1, -1, -1):
        for axis in range(ndim if m and len(decays) else 0):
            total = pull[:, axis].sum()
            for tap in range(min(3, m + 1)):
                y[m - tap, axis] -= taps[m - 1, tap] * total
            for mode in range(len(decays)):
                pull[mode, axis] *= decays[mode]
        for axis in range(ndim):
            row, value = factor[m, axis], y[m, axis]
            for tap in range(min(3, m + 1)):
                for other in range(0 if tap else axis + 1, ndim):
                    y[m - tap, other] -= row[tap * ndim + other] * value
            for mode in range(len(decays)):
                for other in range(ndim):
                    pull[mode, other] += row[(3 + mode) * ndim + other] * value
            y[m, axis] /= math.sqrt(row[axis])
    return y


@kernel((float64[:, :, ::1], Rows, Vector, Rows))
def backward(factor: np.ndarray, taps: np.ndarray, decays: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Solve √D·U·x = y."""
    count, ndim = y.shape
    x, state = np.zeros_like(y), np.zeros((len(decays), ndim))
    for m in range(count):
        for axis in range(ndim - 1, -1, -1):
            row = factor[m, axis]
            total = y[m, axis] / math.sqrt(row[axis])
            for tap in range(min(3, m + 1)):
                for other in range(0 if tap else axis + 1, ndim):
                    total -= row[tap * ndim + other] * x[m - tap, other]
            for mode in range(len(decays)):
                for other in range(ndim):
                    total -= row[(3 + mode) * ndim + other] * state[mode, other]
            x[m, axis] = total
        for axis in range(ndim if m and len(decays) else 0):
            drive = 0.0
            for tap in range(min(3, m + 1)):
                drive += taps[m - 1, tap] * x[m - tap, axis]
            for mode in range(len(decays)):
                state[mode, axis] = decays[mode] * state[mode, axis] + drive
    return x
