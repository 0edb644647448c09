"""Parameter maps of a signal model, straight from the data."""

import math
from collections.abc import Iterator
from itertools import islice

import torch
from pydantic import PositiveInt
from torch import Tensor

from kweave.operators.base import Operator
from kweave.operators.linalg import inner, norm, squared_magnitude
from kweave.operators.signal import Jacobian
from kweave.regularizers.parametric import Parametric, Progress
from kweave.solvers.cg import conjugate_gradients
from kweave.solvers.majorizers import sensitivity
from kweave.solvers.multilevel import multilevel, spread, widths
from kweave.solvers.problem import Problem
from kweave.solvers.requirements import requires

# The damping starts at this share of the typical curvature, and halves with each full step.
_DAMPING = 3e-3
_HALVINGS = 6


def _has_model(problem: Problem) -> str | None:
    if len(problem.regularizers) == 1 and isinstance(problem.regularizers[0], Parametric):
        return None
    return "needs a signal model as its only regularizer, as kinetics.method=direct gives"


@requires(_has_model)
def gauss_newton(problem: Problem, x: Tensor, *, inner_iter: PositiveInt = 10) -> Iterator[Tensor]:
    """Projected Gauss-Newton steps on ½‖A·f(p) − y‖² + λ·Σ ψ(|Tp|), within the bounds of p.

    f is the nonlinear stage and J its Jacobian. Each step takes `inner_iter` of CG on

        (J′A′AJ + λ·Σ T′WT + μ)·d = −gradient,    with W = ψ′(|Tp|)/|Tp|,

    over the unknowns that no bound holds, and is halved until the cost falls. The preconditioner
    is `multilevel`. λ follows the root mean square of the residual, so it starts high,
    and ends in proportion to the noise. The iterates are the series f(p).
    """
    prior = problem.regularizers[0]
    assert isinstance(prior, Parametric)
    stage, A, b = prior.stage, problem.A, problem.backprojection
    energy, samples = norm(problem.y) ** 2, int(problem.y.count_nonzero())
    seen = sensitivity(problem).expand(problem.shape).select(stage.axis, 0)
    gains = [_gain(problem, seen, width, stage.ndim) for width in widths(seen.shape[-stage.ndim :])]

    def evaluated(p: Tensor) -> tuple[Tensor, Tensor, float]:
        """Return f(p), A′(A·f(p) − y), and ‖A·f(p) − y‖²."""
        z = stage(p)
        pull = A.gram(z) - b
        return z, pull, max(energy + float(inner(z, pull - b)), 1e-7 * energy)

    p = stage.start(x if x.any() else problem.first_image)
    x, pull, squares = evaluated(p)
    typical, damping = gains[0] * stage.size**2, _DAMPING
    while True:
        level = prior.weight * math.sqrt(squares / samples * typical)
        step = _step(prior, level, A, p, pull, seen, gains, damping * typical, inner_iter)
        cost = squares / 2 + level * prior.penalty(p)
        for halvings in range(_HALVINGS):
            trial = (p + step / 2**halvings).clamp(stage.low, stage.high)
            reached = evaluated(trial)
            if reached[2] / 2 + level * prior.penalty(trial) <= cost:
                p, (x, pull, squares) = trial, reached
                break
        damping *= 2.0 ** (halvings - 1)
        curvature = gains[0] * seen.clamp_min(1e-3 * seen.max())
        correction = squared_magnitude(pull).sum(stage.axis).sqrt() / curvature
        misfit = correction * (curvature * samples / squares / len(stage.projection)).sqrt()
        prior.progress = Progress(p, level, correction, misfit)
        yield x


def _step(
    prior: Parametric,
    level: float,
    A: Operator,
    p: Tensor,
    pull: Tensor,
    seen: Tensor,
    gains: list[float],
    damping: float,
    count: int,
) -> Tensor:
    stage, J, axis = prior.stage, prior.stage.linearize(p), prior.stage.axis
    weights, diagonal = [], torch.zeros_like(p)
    for name, term in prior.terms:
        z = term.transform(stage.block(p, name))
        ratio = term.potential.slope_ratio(term.potential.magnitude(z))
        weights.append(torch.as_tensor(level * term.weights(z) * ratio))
        # Each pixel takes part in a difference twice.
        share = 2 * z.numel() / stage.block(p, name).numel()
        mean = weights[-1].reshape(-1, *p.shape[-stage.ndim :]).mean(0)
        diagonal.movedim(axis, 0)[stage.blocks[name]] += share * mean

    def with_penalties(total: Tensor, d: Tensor) -> Tensor:
        for (name, term), w in zip(prior.terms, weights, strict=True):
            stage.add(total, name, term.transform.adjoint(w * term.transform(stage.block(d, name))))
        return total

    gradient = with_penalties(J.adjoint(pull), p)
    loose = ~((p <= stage.low) & (gradient >= 0) | (p >= stage.high) & (gradient <= 0))
    own, (first, rest) = _split(loose, J, axis)[0], _split(diagonal, J, axis)
    blocks = J.blocks() * (seen.unsqueeze(axis) * own).unsqueeze(axis) * own.unsqueeze(axis - 1)
    inverse = multilevel(blocks, gains, first, damping, stage.ndim)
    rest = rest + damping + stage.size**2 * gains[0] * seen.unsqueeze(axis)
    own = own & stage.modelled.unsqueeze(axis)

    def hessian(d: Tensor) -> Tensor:
        return loose * with_penalties(J.adjoint(A.gram(J(d))) + damping * d, d)

    def precondition(r: Tensor) -> Tensor:
        first, free = _split(r, J, axis)
        return torch.cat([own * inverse(own * first), free / rest], axis)

    steps = conjugate_gradients(hessian, -gradient * loose, torch.zeros_like(p), precondition)
    return next(islice(steps, count - 1, None))


def _split(x: Tensor, J: Jacobian, axis: int) -> tuple[Tensor, ...]:
    """Return the unknowns of the model, and the free coefficients."""
    return x.tensor_split([len(J.columns)], axis)


def _gain(problem: Problem, seen: Tensor, width: int, ndim: int) -> float:
    """Return the factor by which A′A exceeds `seen`, for noise that is constant within cells."""
    space = problem.shape[-ndim:]
    cells = (*problem.shape[:-ndim], *(math.ceil(n / width) for n in space))
    noise = torch.randn(cells, dtype=problem.y.dtype, generator=torch.Generator().manual_seed(0))
    probe = spread(noise.sgn().to(problem.y.device), width, space)
    return float(inner(probe, problem.A.gram(probe)) / seen.sum()) / problem.shape[-ndim - 1]
