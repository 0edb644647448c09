"""The truth of a free-breathing simulation, and how a reconstruction compares with it."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from kweave.calibration.delays import delayed
from kweave.kinetics import Exam
from kweave.operators.base import Shape
from kweave.operators.coils import Coils
from kweave.phantoms.breathing import Pose, Subject
from kweave.phantoms.geometry import resample
from kweave.pipeline.acquisition import Acquisition
from kweave.pipeline.estimate import Estimate
from kweave.pipeline.simulate import Simulator
from kweave.sampling.pattern import Pattern
from kweave.sampling.views import Views


@dataclass(frozen=True)
class Breathing:
    """What a simulation knows of each view.

    `trace` is what a belt would record, and `depth` that trace on the levels that are drawn. A
    stepwise scan comes with its `states` and their `fixed` poses.
    """

    simulator: Simulator
    subject: Subject
    shape: Shape
    delays: tuple[float, float, float]
    times: np.ndarray
    trace: np.ndarray
    depth: np.ndarray
    heading: np.ndarray
    states: np.ndarray | None = None
    fixed: list[Pose] | None = None

    @cached_property
    def curves(self) -> Tensor:
        return self.subject.curves(torch.from_numpy(self.times))

    def sample(self, views: Views, timing: Pattern) -> Tensor:
        """Return (coil, view, height, sample). Views of one pose share their transforms."""
        simulator = self.simulator
        refine, fine = simulator.settings.refine, simulator.fine(self.shape)
        plane = (delayed(views.plane, self.delays) if any(self.delays) else views.plane) / refine
        # The spectrum of an image of pixels repeats, and a delay takes a few samples past its edge.
        plane = torch.remainder(plane + math.pi, 2 * math.pi) - math.pi
        actual = Views(fine, plane, None if views.heights is None else views.heights / refine)
        phase = simulator.with_phase(torch.ones(fine), fine) / math.sqrt(refine ** len(fine))
        maps = simulator.maps(fine)
        coils = Coils(phase[None] if maps is None else maps * phase, (1, *fine))
        heights = 1 if views.heights is None else len(views.heights)
        samples = phase.new_zeros(len(coils.maps), len(views), heights, plane.shape[1])
        for pose, index in self._by_pose():
            part = actual.select(index)
            A = (
                simulator.fourier(part.pattern((1,), torch.zeros_like(index)).timed_as(timing))
                @ coils
            )
            mixtures, strengths, shares = torch.linalg.svd(self.curves[:, index], False)
            layers = self.subject.layers(fine, pose)
            for k in range(int((strengths > 1e-6 * strengths[0]).sum())):
                image = torch.tensordot((strengths[k] * mixtures[:, k]).to(layers), layers, 1)
                values = part.split(A(simulator.tensor(image)[None]))
                samples[:, index] += shares[k, :, None, None].to(values) * values
        return samples

    def poses(self, states: np.ndarray, count: int) -> list[Pose]:
        """Return the mean pose of each state. An empty one takes that of the scan."""
        members = (own if (own := states == state).any() else ~own for state in range(count))
        means = [Pose(float(self.depth[m].mean()), float(self.heading[m].mean())) for m in members]
        return self.fixed or means

    def images(self, state: np.ndarray, frame: np.ndarray, count: int) -> Tensor:
        """Return (state, frame, *shape): still at each state's mean pose, and averaged in time."""
        means = [self.curves[:, frame == t].mean(1) for t in range(frame.max() + 1)]
        curves = self.simulator.tensor(torch.stack(means))
        poses = self.poses(state, count)
        return torch.stack([torch.tensordot(curves, self._layers(pose), 1) for pose in poses])

    def exam(self, state: np.ndarray, frame: np.ndarray, count: int) -> Exam | None:
        """Return the contrast study, in the first state."""
        if not self.subject.regions:
            return None
        pose = self.poses(state, count)[0]
        exam, layers = self.subject.exam, self._tissues(pose)
        assert isinstance(exam.t1, Tensor)
        time = torch.from_numpy(np.bincount(frame, self.times) / np.bincount(frame))
        masks = self._masks(layers)
        regions = {k: m for k, m in zip(self.subject.regions, masks, strict=True) if m.any()}
        t1 = exam.t1.to(layers.device)[layers.argmax(0)]
        uneven = self.subject.maps(self.shape, pose) if self.subject.maps else {}
        blank = torch.where(masks[0].cpu(), 0.0, torch.nan)
        maps = {name: blank + values for name, values in (exam.truth | uneven).items()}
        truth = exam.truth | {name: float(maps[name].nanmean()) for name in uneven}
        return replace(exam, time=time, t1=t1, regions=regions, truth=truth, true_maps=maps)

    def assess(self, acquisition: Acquisition, estimate: Estimate) -> None:
        """Add the errors of the delays, of the navigator, of each view and of each region."""
        metrics, grid = estimate.metrics, estimate.grid
        if "delay_yy" in metrics:
            found = [metrics[f"delay_{axes}"] for axes in ("yy", "xx", "yx")]
            metrics["delay_error"] = float(np.abs(np.subtract(found, self.delays)).max())
        if (trace := estimate.arrays.get("navigator")) is not None:
            estimate.save(navigator_truth=self.trace)
            metrics["navigator_correlation"] = float(np.corrcoef(trace, self.trace)[0, 1])
        if "t" not in grid.axes or "c" in grid.axes or estimate.reference is None:
            return
        state, frame = acquisition.shots.bins(len(self.times))
        frames, pixels = grid.shape[grid.axes.index("t")], math.prod(self.shape)
        truth, image = (
            series.detach().cpu().reshape(-1, frames, pixels)
            for series in (estimate.reference, estimate.image)
        )
        metrics["nrmse_views"] = self._error(image.flatten(0, 1), state * frames + frame)
        if self.subject.regions:  # mean magnitudes, in each state's own masks
            masks = [self._masks(self._tissues(pose)) for pose in self.poses(state, len(image))]
            inside = torch.stack(masks).flatten(2).cpu().to(image.real)
            inside /= inside.sum((0, 2), keepdim=True).clamp_min(1)
            curves = [
                torch.stack([m @ own.abs().T for m, own in zip(inside, series, strict=True)]).sum(0)
                for series in (truth, image)
            ]
            estimate.save(region_curves=torch.stack(curves, 1))
            estimate.info["region_names"] = list(self.subject.regions)

    def _by_pose(self) -> list[tuple[Pose, Tensor]]:
        """Return each pose that occurs, with its views."""
        poses, owner = np.unique(np.c_[self.depth, self.heading], axis=0, return_inverse=True)
        index = (torch.from_numpy(np.flatnonzero(owner == k)) for k in range(len(poses)))
        return list(zip((Pose(*pose) for pose in poses.tolist()), index, strict=True))

    def _tissues(self, pose: Pose) -> Tensor:
        """Return each tissue's density on the image's grid, without texture or ringing."""
        draw = self.subject.tissues or self.subject.layers
        layers = resample(draw(self.simulator.fine(self.shape), pose), self.shape)
        return self.simulator.tensor(layers).real

    def _layers(self, pose: Pose) -> Tensor:
        """Return the complex layers on the image's grid."""
        simulator, fine = self.simulator, self.simulator.fine(self.shape)
        layers = simulator.tensor(self.subject.layers(fine, pose))
        return simulator.coarse(layers * simulator.with_phase(torch.ones(fine), fine), self.shape)

    def _masks(self, layers: Tensor) -> Tensor:
        chosen = layers[list(self.subject.regions.values())]
        peaks = chosen.flatten(1).amax(1).reshape(-1, *[1] * len(self.shape))
        return chosen > 0.95 * peaks.clamp_max(1)

    def _error(self, images: Tensor, bins: np.ndarray) -> float:
        """Compare the magnitude of each view's (bin, pixel) image with the subject at its moment.

        The result does not depend on how the views were binned.
        """
        unwind = self.simulator.with_phase(torch.ones(self.shape), self.shape).conj()
        error = energy = 0.0
        for pose, index in self._by_pose():
            layers = (self._layers(pose) * unwind).real.flatten(1).cpu()
            curves, owners = self.curves[:, index].to(layers), bins[index.numpy()]
            energy += float((curves * (layers @ layers.T @ curves)).sum())
            for owner in np.unique(owners):
                image, own = images[owner].abs(), curves[:, owners == owner]
                error += float(own.shape[1] * image @ image - 2 * (layers @ image) @ own.sum(1))
        return math.sqrt(max(error + energy, 0) / energy)
