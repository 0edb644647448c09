"""The loops of the interior-point method: second-order cones, and a banded factorization.

Each row (v₀, v₁, …) of an array is a vector of its own cone, v₀ ≥ ‖(v₁, …)‖.
"""

import math
from functools import partial

import numpy as np
from numba import float64, int64, njit

kernel = partial(njit, cache=True, nogil=True, error_model="numpy", fastmath={"contract"})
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


@kernel((Indices, Indices, Vector, Rows, Vector, Vector, Rows))
def factorize(
    starts: np.ndarray,
    points: np.ndarray,
    taps: np.ndarray,
    axes: np.ndarray,
    free: np.ndarray,
    eta: np.ndarray,
    w: np.ndarray,
) -> np.ndarray:
    """Factor I + Σ ηⱼ²·Gⱼ′(I + 2wⱼwⱼ′)Gⱼ as U′DU, for G in compressed rows and w without its head.

    Row i of the result holds Dᵢ, then the band of U. The terms enter one by one, by Givens
    rotations without square roots. Their weights can pass 1e16 on long ramps, where adding them up
    for a Cholesky factorization would round the identity away.
    """
    ndim = axes.shape[1]
    band, row = np.zeros((len(free) * ndim, 3 * ndim)), np.empty(3 * ndim)
    band[:, 0] = 1
    for j in range(len(eta)):
        first, width = points[starts[j]] * ndim, (starts[j + 1] - starts[j]) * ndim
        for term in range(ndim + 1):
            if term < ndim and axes[j, term] == 0:
                continue
            weight = eta[j] ** 2 * (1 + (term == ndim))
            for tap in range(starts[j], starts[j + 1]):
                for axis in range(ndim):
                    share = w[j, 1 + axis] if term == ndim else 1.0 * (axis == term)
                    row[points[tap] * ndim + axis - first] = taps[tap] * free[points[tap]] * share
            for i in range(width):
                entry = row[i]
                if entry == 0:
                    continue
                pivot = band[first + i, 0] + weight * entry**2
                keep, take = band[first + i, 0] / pivot, weight * entry / pivot
                band[first + i, 0], weight = pivot, weight * keep
                for k in range(1, width - i):
                    old = band[first + i, k]
                    band[first + i, k] = keep * old + take * row[i + k]
                    row[i + k] -= entry * old
    return band


@kernel((Rows, Vector))
def forward(band: np.ndarray, b: np.ndarray) -> np.ndarray:
    """Solve U′·√D·y = b."""
    y = b.copy()
    for i in range(len(y)):
        for k in range(1, min(band.shape[1], len(y) - i)):
            y[i + k] -= band[i, k] * y[i]
        y[i] /= math.sqrt(band[i, 0])
    return y


@kernel((Rows, Vector))
def backward(band: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Solve √D·U·x = y."""
    x = np.empty_like(y)
    for i in range(len(y) - 1, -1, -1):
        total = y[i] / math.sqrt(band[i, 0])
        for k in range(min(band.shape[1], len(y) - i) - 1, 0, -1):
            total -= band[i, k] * x[i + k]
        x[i] = total
    return x
