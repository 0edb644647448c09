"""The options of ``registration``: where the motion between breathing states comes from."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import Literal

import numpy as np
import torch
from pydantic import NonNegativeFloat, PositiveFloat, PositiveInt
from scipy import ndimage
from torch import Tensor

from kweave.errors import InputError, dimensions
from kweave.io.arrays.formats import read_array
from kweave.motion.registration import correlation, match_patches, optical_flow, pulled, relative
from kweave.operators.kernels.threads import each
from kweave.operators.linalg import root_sum_of_squares
from kweave.pipeline import Acquisition, Context, Estimate, Findings, Reconstruction, Truth
from kweave.pipeline.reconstruction import Iteration, Method, fixed_method
from kweave.regularizers.spatial import tv
from kweave.solvers.adjoint import adjoint
from kweave.solvers.admm import admm

Images = Literal["data", "truth"]
Pairs = Sequence[tuple[int, int]]
# The deviation of the blur that leaves only the smooth phase, as a share of the field of view.
_PHASE_BLUR = 0.02


@dataclass(frozen=True)
class Motion:
    """`between(target, source)` is the d for which state[target](r) ≈ state[source](r + d(r))."""

    between: Callable[[int, int], np.ndarray]
    gain: float
    images: np.ndarray | None = None

    def fields(self, pairs: Pairs, acquisition: Acquisition, findings: Findings) -> Tensor:
        """Return (pair, axis, *spatial) displacements, which the run saves."""
        still = np.zeros((acquisition.grid.ndim, *acquisition.grid.spatial), np.float32)

        def field(k: int) -> np.ndarray:
            return still if pairs[k][0] == pairs[k][1] else self.between(*pairs[k])

        fields = self.gain * np.stack(each(field, len(pairs), acquisition.grid.ndim == 3))
        findings.save(motion_fields=fields.astype(np.float32))
        findings.info["motion_pairs"] = [list(pair) for pair in pairs]
        return torch.from_numpy(fields).to(acquisition.kspace.real)

    def confidence(self, pairs: Pairs, fields: Tensor, patch: int = 7) -> Tensor | None:
        """Return how well the patches of each pair agree after their warp, from 0 to 1."""
        if self.images is None:
            return None
        scores = [
            correlation(self.images[target], pulled(self.images[source], field), patch)
            for (target, source), field in zip(pairs, fields.numpy(force=True), strict=True)
        ]
        return torch.from_numpy(np.stack(scores)).clamp_min(0).to(fields)


def scanner_phase(reconstruction: Reconstruction, acquisition: Acquisition) -> Tensor | None:
    """Return a blurred image of all views. Its phase comes from coils and fields, not tissue."""
    if acquisition.maps is None and len(acquisition.kspace) > 1:
        return None  # each channel has its own
    everything = np.zeros(len(acquisition.in_views()[1]), int)
    gridding = fixed_method(Iteration("adjoint", adjoint, from_guess=False))
    image = _pooled(reconstruction, acquisition, everything, 1, gridding).image[0]
    scaled = (image / image.abs().max()).numpy(force=True)
    blurred = ndimage.gaussian_filter(scaled, _PHASE_BLUR * np.array(image.shape))
    return torch.from_numpy(blurred).to(acquisition.kspace)


def patches(
    reconstruction: Reconstruction,
    acquisition: Acquisition,
    truth: Truth | None,
    findings: Findings,
    *,
    images: Images,
    gain: float,
    patch: PositiveInt,
    reach: PositiveInt,
    bias: NonNegativeFloat,
) -> Motion:
    method = partial(match_patches, patch=patch, reach=reach, bias=bias)
    return registered(
        _state_images(reconstruction, acquisition, truth, findings, images), method, gain
    )


def flow(
    reconstruction: Reconstruction,
    acquisition: Acquisition,
    truth: Truth | None,
    findings: Findings,
    *,
    images: Images,
    gain: float,
    smoothness: PositiveFloat,
    detail: PositiveFloat | None,
) -> Motion:
    method = partial(optical_flow, smoothness=smoothness, detail=detail)
    return registered(
        _state_images(reconstruction, acquisition, truth, findings, images), method, gain
    )


def from_file(
    context: Context,
    acquisition: Acquisition,
    *,
    path: str,
    key: str | None,
    units: Literal["pixels", "meters"],
    gain: float,
) -> Motion:
    file, grid = context.input(path, "registration.path"), acquisition.grid
    fields, place = read_array(file, key, "registration"), acquisition.place
    if fields.ndim == grid.ndim + 3 and len(fields) == place.count:
        fields = fields[place.index]
    elif place.stacked:
        context.note(f"{file.name} has no first axis of slices, so its fields serve every slice.")
    if np.iscomplexobj(fields) or fields.shape != (
        expected := (grid.shape[0], grid.ndim, *grid.spatial)
    ):
        raise InputError(
            f"{file.name} holds {dimensions(fields.shape)} of {fields.dtype}, but the fields are "
            f"real and (state, axis, *image) = {dimensions(expected)}."
        )
    if units == "meters":
        if acquisition.fov is None:
            raise InputError("registration.units=meters needs the field of view: set data.fov (m).")
        fields = fields * np.divide(grid.spatial, acquisition.fov).reshape(-1, *[1] * grid.ndim)
    if (longest := float(np.abs(fields).max())) > max(grid.spatial):
        raise InputError(
            f"the fields reach {longest:.3g} pixels, beyond the image. Check registration.units."
        )
    if 0 < longest < 0.05:
        context.note(f"as registration.units={units}, no pixel moves by more than {longest:.2g}.")
    fields = fields.astype(np.float32)
    return Motion(lambda target, source: relative(fields[target], fields[source]), gain)


def registered(images: np.ndarray, method: Callable[..., np.ndarray], gain: float) -> Motion:
    """Return the motion that a `method` finds between magnitude images of the states."""
    between = cache(lambda target, source: method(images[target], images[source]))
    return Motion(between, gain, images)


def _state_images(
    reconstruction: Reconstruction,
    acquisition: Acquisition,
    truth: Truth | None,
    findings: Findings,
    images: Images,
) -> np.ndarray:
    """Return a magnitude image of each state: the true first frame, or one from all its views."""
    if images == "truth":
        if truth is None or truth.image is None:
            raise InputError(
                "a measured scan has no truth to register: use registration.images=data."
            )
        findings.used("motion")
        states = truth.image[:, 0].abs()
    else:
        count = acquisition.grid.shape[0]
        state, _ = acquisition.shots.bins(len(acquisition.in_views()[1]))
        if empty := sorted(set(range(count)) - set(state.tolist())):
            raise InputError(
                f"no view fell into state {empty[0]}, so its motion cannot be estimated. Lower "
                "binning.states, set binning.spacing=count, or use registration=file."
            )
        method = fixed_method(Iteration("admm", admm, 25), partial(tv, weight=0.02))
        pooled = _pooled(reconstruction, acquisition, state, count, method)
        states = (
            root_sum_of_squares(pooled.image) if "c" in pooled.grid.axes else pooled.image.abs()
        )
    result = (states / states.max()).float().numpy(force=True)
    findings.save(motion_images=result)
    return result


@torch.no_grad()
def _pooled(
    reconstruction: Reconstruction,
    acquisition: Acquisition,
    state: np.ndarray,
    count: int,
    method: Method,
) -> Estimate:
    """Reconstruct each state from all its views. States share no samples, even in the start."""
    alone = reconstruction.plain(method, lambda model: replace(model, guess=None))
    return alone(acquisition.binned(state, np.zeros_like(state), b=count))
