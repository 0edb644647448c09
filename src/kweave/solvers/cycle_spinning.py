"""Proximal gradient steps that take the tilings of patches, or the shifts of wavelets, in turn."""

from collections import deque
from collections.abc import Iterator
from itertools import count

from pydantic import PositiveInt
from torch import Tensor

from kweave.operators.linalg import between, inner, norm, plus
from kweave.regularizers.low_rank import LowRank
from kweave.regularizers.spatial import Spun
from kweave.solvers.iterate import Iterate, iterates
from kweave.solvers.majorizers import circulant_majorizer
from kweave.solvers.problem import Problem
from kweave.solvers.prox import Prox
from kweave.solvers.requirements import convex, requires
from kweave.solvers.scaling import bright_level
from kweave.traits import declares, holds

Tiling = LowRank | Spun

# In units of the safe step. With the gradient taken at half the momentum, 2 is the stable limit.
_STEP = 1.8
# Momentum amplifies the differences between the tilings. It is lowered by this much whenever the
# iterates change direction. Without momentum, they always converge.
_MOST_MOMENTUM, _MOMENTUM_DECREMENT = 0.9, 0.1
# The steps from one such check to the next, and before the first.
_CHECK_EVERY, _FIRST_CHECK = 8, 32
# The first threshold relative to the 99.9th-percentile magnitude, and its factor in each step.
_FIRST_THRESHOLD, _DECAY = 6e-3, 0.88


def _tilings(problem: Problem) -> str | None:
    found = any(isinstance(r, Tiling) for r in problem.regularizers)
    return None if found else "needs regularizer=spun_wavelet, low_rank or local_low_rank"


@requires(_tilings, convex)
@declares("implicit", "tilings")
@holds(48)
@iterates
def cycle_spinning(
    problem: Problem, x: Tensor, *, inner_iter: PositiveInt = 2
) -> Iterator[Iterate]:
    """Minimizes f(x) + g(x) + Σ R_s(x), at the price of one of the S tilings R_s in each step.

    f holds the data and the smooth terms, and g all others. With d = x − x_previous, a step is

        v ← prox_g(x + β·d − M⁻¹∇f(x + β·d/2))
        x ← v − M⁻¹(v − prox_{τ·S·R_s}(v))/τ, for the next s

    M is a circulant near A′A, and τ the norm of its inverse. For Cartesian samples M = 1/τ, and the
    second line is the proximal map itself. Small thresholds remove aliasing slowly, so they start
    high and fall to the weight's. The steps settle into a cycle about the minimizer, whose distance
    from it shrinks with τ·weight. The mean of the last S steps is yielded, and it converges.
    """
    cycles: dict[str, list[Tiling]] = {}
    for r in problem.regularizers:
        if isinstance(r, Tiling):
            cycles.setdefault(r.name, []).append(r)
    rest = problem.regularized([r for r in problem.regularizers if not isinstance(r, Tiling)])
    if problem.A.norm_bound is None:
        spectrum = (circulant_majorizer(rest) + rest.smooth_curvature) / _STEP
        prox, step, tau = Prox(rest, inner_iter, spectrum), 1.0, 1 / float(spectrum.min())
    else:
        prox, step = Prox(rest, inner_iter), _STEP / rest.lipschitz
        tau = step
    first = _FIRST_THRESHOLD * float(bright_level(problem.first_image))
    recent: deque[Tensor] = deque(maxlen=(length := max(map(len, cycles.values()))))
    previous = x = problem.masked(x)
    # The data's gradient is affine, so those of the iterates give it at any mix of them.
    gradients = deque([problem.misfit_gradient(x)] * 2, maxlen=2)

    def mean_gradient() -> Tensor:
        nonlocal gradients
        gradients = deque(gradients, max(2, length))  # more are kept only once a monitor asks
        return _mean(gradients, len(recent))

    most_momentum, drift = _MOST_MOMENTUM, None
    for k in count():
        momentum = min((k + 1) / (k + 3), most_momentum)
        gradient = between(gradients[-1], gradients[-2], -momentum / 2)
        for term in rest.smooth_terms:
            gradient += term.gradient(between(x, previous, -momentum / 2))
        target = between(x, previous, -momentum)
        previous, x = x, prox(plus(target, prox.inverse(gradient), -step, target), step)
        for tilings in cycles.values():
            tiling, x = tilings[k % len(tilings)], problem.masked(x)
            threshold = max(tau * len(tilings) * tiling.weight, first * _DECAY**k)
            excess = plus(x, tiling.prox(x, threshold / tiling.weight), -1, gradient)
            x = plus(x, prox.inverse(excess), -step / tau, excess)
        if k >= _FIRST_CHECK and k % _CHECK_EVERY == 0:
            drift, earlier = x - recent[0], drift
            if earlier is not None and inner(drift, earlier) < norm(drift) * norm(earlier) / 2:
                most_momentum = max(most_momentum - _MOMENTUM_DECREMENT, 0.0)
        recent.append(x)
        gradients.append(problem.misfit_gradient(x))
        yield Iterate(_mean(recent, len(recent)), mean_gradient)


def _mean(values: deque[Tensor], last: int) -> Tensor:
    total = values[-1].clone()
    for k in range(1, last):
        total = plus(total, values[-1 - k], spare=total)
    return total.mul_(1 / last)
