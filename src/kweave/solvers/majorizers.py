"""Matrices that lie above A′A or T′T, and are easy to invert."""

import math
from collections.abc import Callable, Sequence
from functools import cached_property, lru_cache, partial

import numpy as np
import torch
from torch import Tensor

from kweave.clock import late_import
from kweave.operators.base import Operator, trailing
from kweave.operators.differences import Differences
from kweave.operators.fourier.convolution import Convolution
from kweave.operators.fourier.density import LARGE_VOLUME
from kweave.operators.kernels import variation
from kweave.operators.linalg import largest_eigenvalue, squared_magnitude
from kweave.solvers.problem import Problem

LinearMap = Callable[[Tensor], Tensor]
# Up to so many values, a whole solve's DCTs as matrices take less time than importing SciPy's.
_SMALL = 2**17
# A matrix that is up to so many times too large at the highest frequency costs no iterations.
_EXCESS = 2.0
# A circulant evens out all eigenvalues but a few. Lanczos' estimate rests on the many for some
# steps before it finds those, and a solver with that bound diverges.
_PAST_PLATEAU = 11
# A taper's value at the border, and the lengths of its blur that fit into the image. The bound
# changes little around them.
_AT_BORDER, _TAPER_PARTS = 0.25, 20


def sensitivity(problem: Problem) -> Tensor:
    """Return how strongly each pixel is seen, as far as the innermost stages tell."""
    energy, profile = _energy(problem), problem.like.real.new_ones(())
    profile = profile if energy is None else profile * energy
    return problem.masked(profile).detach().to(problem.like.real.dtype)


def evenly_seen(problem: Problem) -> bool:
    """Tell whether one step size suits all the pixels that are seen at all."""
    profile = sensitivity(problem)
    return bool(2 * profile.sum() >= profile.max() * profile.count_nonzero())


def diagonal_majorizer(problem: Problem) -> Tensor:
    """Return a diagonal E ⪰ A′A. For Cartesian SENSE it is S′S."""
    profile = sensitivity(problem)
    if (bound := problem.A.norm_bound) is not None:
        energy = _energy(problem)
        return profile * (
            bound**2 / (1.0 if energy is None else float(energy.detach().max()) or 1.0)
        )
    root = torch.where(profile > 0, profile.rsqrt(), 0)
    return profile * _top_eigenvalue(problem, lambda x: root * x)


def circulant_fit(problem: Problem, least: float = 1e-3) -> Tensor:
    """Return the spectrum of a positive circulant that resembles A′A, with frequency zero first.

    The point-spread function at the middle of the object holds the coils' blur of k-space. A
    triangular window keeps its spectrum from ringing (Chan 1988). The highest of all frames is
    taken, and the gaps between the shots are filled up to the median, or to the `least` share of
    the peak.
    """
    shape = _spatial_shape(problem.A)
    axes = tuple(range(-len(shape), 0))
    seen = sensitivity(problem).expand(problem.A.in_shape).reshape(-1, *shape).amax(0)
    window = torch.ones_like(seen)
    for axis, n in zip(axes, shape, strict=True):
        ramp = 1 - (torch.arange(n).to(seen) - n // 2).abs() / (n // 2 + 1)
        window = window * ramp.reshape(n, *[1] * (-1 - axis))
    place = [int(i) for i in np.unravel_index(int((seen * window).argmax()), shape)]
    impulse = problem.like.new_zeros(problem.A.in_shape)
    impulse[trailing(*place)] = 1
    with torch.no_grad():
        spread = problem.A.gram(impulse).roll([-i for i in place], axes)
    spectra = torch.fft.fftn(spread * torch.fft.ifftshift(window), dim=axes).real
    spectrum = spectra.reshape(-1, *shape).amax(0)
    floor = float(spectrum.median())
    return spectrum.clamp_min(max(floor, least * float(spectrum.max())) or 1.0)


def circulant_majorizer(problem: Problem) -> Tensor:
    """Return the spectrum of a circulant M ⪰ A′A (Muckley, Noll and Fessler).

    The abstract raises the floor until M majorizes. Scaling the whole fit gives a smaller M.
    """
    if (bound := problem.A.norm_bound) is not None:  # Cartesian: no frequency stands out
        return problem.like.real.new_full([1] * len(_spatial_shape(problem.A)), bound**2 or 1.0)
    if "circulant" not in problem.bounds:
        root = circulant(problem, (spectrum := circulant_fit(problem)).rsqrt())
        problem.bounds["circulant"] = spectrum * _top_eigenvalue(problem, root, _PAST_PLATEAU)
    return problem.bounds["circulant"]


def is_deep(problem: Problem) -> bool:
    """Tell whether a problem is a large volume whose samples lie off the grid along every axis."""
    shape, stages = _spatial_shape(problem.A), problem.A.factors
    sampled = any(stage.off_grid and not stage.splits(-3) for stage in stages)
    return sampled and len(shape) == 3 and math.prod(shape) > LARGE_VOLUME


def tapered_majorizer(problem: Problem) -> tuple[Tensor, Tensor]:
    """Return a diagonal D, and the spectrum of a circulant M, with D⁻¹MD⁻¹ ⪰ A′A.

    Under a density that falls as 1/k², a circulant takes a bright layer at the border of the maps
    for cancelled by a dark one outside, which the data do not see. A plain bound must allow for
    that, and is some five times too high everywhere else. So D damps the steps at the border.
    """
    if "tapered" not in problem.bounds:
        shape = _spatial_shape(problem.A)
        seen = (sensitivity(problem) > 0).expand(problem.A.in_shape).reshape(-1, *shape).any(0)
        inside = seen[None].to(problem.like.real.dtype)
        for axis, n in [*enumerate(shape)] * 2:
            half = [max(n // _TAPER_PARTS, 1) * (k == axis) for k in range(3)]
            inside = torch.nn.functional.avg_pool3d(inside, [2 * h + 1 for h in half], 1, half)
        taper = _AT_BORDER + (1 - _AT_BORDER) * (2 * inside[0] - 1).clamp_min(0)
        root = circulant(problem, (spectrum := circulant_fit(problem, 1e-5)).rsqrt())
        top = _top_eigenvalue(problem, root, _PAST_PLATEAU, taper)
        problem.bounds |= {"taper": taper, "tapered": spectrum * top}
    return problem.bounds["taper"], problem.bounds["tapered"]


def circulant(problem: Problem, spectrum: Tensor) -> Operator:
    """Return the circulant of this spectrum, on the problem's last axes."""
    return Convolution(problem.shape[-spectrum.ndim :], spectrum)


def circulant_inverse(problem: Problem, spectrum: Tensor, unseen_step: float) -> LinearMap:
    """Invert a circulant on the pixels that the data see, and scale the others by `unseen_step`.

    The inverse reaches far, and would spill into pixels that only a regularizer can mend.
    """
    solve, seen = circulant(problem, 1 / spectrum), sensitivity(problem) > 0
    if seen.all():
        return solve
    return lambda x: torch.where(seen, solve(seen * x), unseen_step * x)


def preconditioner(problem: Problem) -> LinearMap:
    """Return the inverse of a circulant that resembles the Hessian of a smooth cost."""
    spectrum, unseen = circulant_fit(problem), 0.0
    # Where most of k-space is empty, the median is too low a floor, and doubles the iterations.
    spectrum = spectrum.clamp_min(spectrum.mean() / 2)
    for term in problem.smooth_terms:
        curvature = term.weight * (term.potential.curvature or 0.0)
        part = curvature * gram_spectrum(problem, term.transform)
        spectrum, unseen = spectrum + part, unseen + float(part.max())
    return circulant_inverse(problem, spectrum, unseen and 1 / unseen)


def off_grid_preconditioner(problem: Problem) -> LinearMap | None:
    """Return the `preconditioner` if the samples are non-Cartesian, where it pays."""
    return preconditioner(problem) if any(stage.off_grid for stage in problem.A.factors) else None


def circulant_norm(x: Tensor, spectrum: Tensor) -> float:
    """Return x′Mx for the circulant M of this spectrum."""
    axes = [axis for axis in range(-spectrum.ndim, 0) if spectrum.shape[axis] > 1]
    x = torch.fft.fftn(x, dim=axes, norm="ortho") if axes else x
    return float((spectrum * squared_magnitude(x)).sum())


def gram_spectrum(problem: Problem, transform: Operator, cosine: bool = False) -> Tensor:
    """Return the spectrum of a circulant above T′T, or with `cosine` of T′T under the DCT."""
    if (spectrum := transform.gram_spectrum(cosine)) is not None:
        return spectrum.to(problem.like.real)
    return problem.like.real.new_full((1,), problem.squared_norm(transform))


class SpectralSolver:
    """Inverts shift·I + Σ penalty·T′T by one pair of transforms.

    That is exact for periodic differences, by FFT, and for non-periodic differences along the axes,
    by DCT-II. Anything else is replaced by a circulant above it.
    """

    def __init__(self, problem: Problem, transforms: Sequence[Operator]) -> None:
        exact = [T.gram_spectrum(cosine=True) is not None for T in transforms if T.stencil]
        self.cosine = bool(exact) and all(exact)
        self.problem, self.transforms = problem, transforms

    @cached_property
    def spectra(self) -> list[Tensor]:
        return [gram_spectrum(self.problem, T, self.cosine) for T in self.transforms]

    def majorized(self, shift: float, penalties: Sequence[float]) -> LinearMap:
        """Invert the same matrix or, where that is much faster, one a little above it.

        That one is the product of a tridiagonal matrix for each axis, as in the method of
        alternating directions (Douglas and Rachford 1956). The map may overwrite its argument.
        """
        shape, like = self.problem.shape, self.problem.like
        if not self.cosine or not variation.serves(like.expand(shape)):
            return self.inverse(shift, penalties)
        diagonal, sums = shift, np.zeros(len(shape))
        for penalty, T in zip(penalties, self.transforms, strict=True):
            if T.stencil:
                sums[-len(T.in_shape) :] += penalty * np.abs(T.stencil).sum(0)
            else:
                diagonal += penalty * self.problem.squared_norm(T)
        ratios = sums / diagonal
        if np.prod(1 + 4 * ratios) > _EXCESS * (1 + 4 * ratios.sum()):
            return self.inverse(shift, penalties)
        return lambda x: smoothed(x, ratios.tolist(), 1 / diagonal)

    def inverse(self, shift: float, penalties: Sequence[float]) -> LinearMap:
        spectrum = self.problem.like.real.new_full((1,), shift)
        for penalty, part in zip(penalties, self.spectra, strict=True):
            spectrum = spectrum + penalty * part
        if self.cosine:
            return partial(cosine_filter, 1 / spectrum)
        return circulant(self.problem, 1 / spectrum)


def smoothed(x: Tensor, ratios: Sequence[float], gain: float = 1.0) -> Tensor:
    """Apply gain·Π(I + ratio·C′C)⁻¹, with the differences C along each of the last axes.

    x may be overwritten.
    """
    if variation.serves(x):
        return variation.smoothed(x, ratios, gain)
    gains = torch.tensor(gain, dtype=torch.float64)
    for n, ratio in zip(x.shape[-len(ratios) :], ratios, strict=True):
        gains = gains[..., None] / (1 + ratio * Differences([n]).spectrum(cosine=True))
    return cosine_filter(gains.to(x.real), x)


def cosine_filter(gains: Tensor, x: Tensor) -> Tensor:
    """Multiply x by `gains` in the domain of the DCT-II, along the axes where they vary."""
    axes = [axis for axis in range(-gains.ndim, 0) if gains.shape[axis] > 1]
    if not axes or not x.is_cpu or x.requires_grad or gains.requires_grad:
        return mirrored_filter(gains, x)
    if x.numel() <= _SMALL and max(x.shape) <= 512:
        return _filter_by_matrices(gains, x, axes)
    fft = late_import("scipy.fft")
    options = {"axes": [axis - 1 for axis in axes], "workers": torch.get_num_threads()}
    reals = torch.view_as_real(x.resolve_conj()).numpy()
    spectrum = torch.view_as_complex(torch.from_numpy(fft.dctn(reals, **options)))
    reals = torch.view_as_real(spectrum.mul_(gains)).numpy()
    return torch.view_as_complex(torch.from_numpy(fft.idctn(reals, overwrite_x=True, **options)))


def _filter_by_matrices(gains: Tensor, x: Tensor, axes: Sequence[int]) -> Tensor:
    parts = torch.stack([x.real, x.imag])
    for inverse in (False, True):
        for axis in axes:
            matrix = _cosines(x.shape[axis], parts.dtype)
            parts = (parts.movedim(axis, -1) @ (matrix if inverse else matrix.T)).movedim(-1, axis)
        parts = parts if inverse else parts.mul_(gains)
    return torch.complex(*parts.contiguous())


@lru_cache(8)
def _cosines(n: int, dtype: torch.dtype) -> Tensor:
    """Return the orthogonal (frequency, pixel) matrix of the DCT-II."""
    k = torch.arange(n, dtype=torch.float64, device="cpu")
    matrix = torch.cos(math.pi / n * torch.outer(k, k + 0.5))
    return (matrix / matrix.norm(dim=1, keepdim=True)).to(dtype)


def mirrored_filter(gains: Tensor, x: Tensor) -> Tensor:
    """`cosine_filter` in plain torch: the DCT is the FFT of an image beside its mirror image."""
    axes = [axis for axis in range(-gains.ndim, 0) if gains.shape[axis] > 1]
    if not axes:
        return gains * x
    original = tuple(map(slice, x.shape))
    for axis in axes:
        x = torch.cat([x, x.flip(axis)], axis)
        gains = torch.cat([gains, gains.flip(axis).roll(1, axis)], axis)
    return torch.fft.ifftn(gains * torch.fft.fftn(x, dim=axes), dim=axes)[original]


def _energy(problem: Problem) -> Tensor | None:
    """Return the energy of the innermost stage, leaving the support aside."""
    stage = next((s for s in reversed(problem.A.factors) if s is not problem.support), None)
    return None if stage is None else stage.energy


def _top_eigenvalue(
    problem: Problem, root: LinearMap, min_iter: int = 5, taper: Tensor | None = None
) -> float:
    """Return a little more than the top eigenvalue of root·taper·A′A·taper·root."""

    def apply(x: Tensor) -> Tensor:
        if taper is None:
            return root(problem.A.gram(root(x)))
        return root(taper * problem.A.gram(taper * root(x)))

    like = problem.like.new_zeros(problem.A.in_shape)
    return 1.05 * largest_eigenvalue(apply, like, 3e-3, min_iter=min_iter) or 1.0


def _spatial_shape(A: Operator) -> tuple[int, ...]:
    """Return the image axes: those of the maps, or else the fewest that a sampling stage takes."""
    counts = [stage.energy.ndim for stage in A.factors if stage.energy is not None]
    counts = counts or [len(getattr(stage, "shape", stage.in_shape)) for stage in A.factors]
    return A.in_shape[-min(*counts, 3) :]
