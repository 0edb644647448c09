"""The options of ``data`` that breathe, and the simulation of their scans."""

import math
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Annotated

import numpy as np
import torch
from pydantic import Field, NonNegativeFloat, PositiveFloat
from torch import Tensor

from kweave.calibration.delays import delayed
from kweave.errors import InputError
from kweave.io.result import Result
from kweave.motion.states import breathing_states, one_state_a_frame
from kweave.operators.base import Shape
from kweave.operators.coils import Coils
from kweave.operators.fft import fft, ifft, resize
from kweave.operators.grid import Grid
from kweave.phantoms.abdomen import abdomen as draw_abdomen
from kweave.phantoms.breathing import Pose, Subject, breathing_series, breathing_trace
from kweave.phantoms.physics import add_noise
from kweave.sampling.views import Views
from kweave.tasks.acquisition import (
    Acquisition,
    Lengths,
    choose_pattern,
    fourier_operator,
    lengths,
)
from kweave.tasks.job import Job
from kweave.tasks.objects import pincat
from kweave.tasks.settings import FieldOfView, ImageShape
from kweave.tasks.simulate import Phantom, simulated_maps, with_phase

Irregularity = Annotated[float, Field(ge=0, le=0.5)]
Delays = tuple[float, float, float]
# The depths of a mean breath at which the object is drawn: about a millimetre apart.
_LEVELS = 16


def abdomen(
    job: Job,
    *,
    shape: ImageShape,
    fov: FieldOfView,
    duration: PositiveFloat,
    arrival: NonNegativeFloat,
    amplitude: NonNegativeFloat,
    period: PositiveFloat,
    irregularity: Irregularity,
    delays: Delays,
    stepwise: bool,
) -> "FreeBreathing":
    size = lengths(fov, shape) or ()
    subject = draw_abdomen(size, duration, arrival, amplitude, job.settings.seed)
    return FreeBreathing(subject, shape, size, duration, period, irregularity, delays, stepwise)


def breathing_pincat(
    job: Job,
    *,
    path: str | None,
    url: str,
    key: str | None,
    axes: str,
    shape: ImageShape | None,
    fov: FieldOfView,
    duration: PositiveFloat,
    amplitude: NonNegativeFloat,
    period: PositiveFloat,
    irregularity: Irregularity,
    delays: Delays,
    stepwise: bool,
) -> "FreeBreathing":
    still = pincat(job, path=path, url=url, key=key, axes=axes, shape=shape, fov=fov, frame=None)
    shape, size = still.grid.spatial, still.fov or ()
    subject = breathing_series(still.draw(shape), duration, size, amplitude)
    return FreeBreathing(subject, shape, size, duration, period, irregularity, delays, stepwise)


@dataclass(frozen=True)
class FreeBreathing:
    """A subject whose views follow each other evenly over `duration` seconds."""

    subject: Subject
    shape: Shape
    fov: Lengths
    duration: float
    period: float
    irregularity: float
    delays: Delays
    stepwise: bool

    def acquire(self, job: Job) -> Acquisition:
        grid = Grid.of(self.shape)
        pattern = choose_pattern(job, grid, self.fov, None)
        if pattern.mask is not None and job.components["binning"].name == "none":
            job.note("a mask has no order in time, so this is a breath-hold: try experiment=grasp.")
            return Phantom(grid, self.fov, self._held).acquire(job)
        views, order = Views.of(pattern)
        course = self._course(job, len(views))
        fine = tuple(job.settings.simulation.refine * n for n in self.shape)
        kspace = views.join(self._sample(job, views, course, fine))
        kspace = add_noise(kspace, job.settings.noise.snr_db, job.rng("noise"))
        if isinstance(order, Tensor):
            kspace = kspace[:, order.argsort()]
        truth = None
        if job.components["binning"].name == "none":
            everything = np.zeros(len(views), int)
            truth = course.truth(everything, 1, everything, 1)[0, 0]
        position = torch.from_numpy(course.trace).repeat_interleave(kspace.shape[1] // len(views))
        position = position[order.argsort()] if isinstance(order, Tensor) else position
        maps = simulated_maps(job, self.shape)
        extras = {"breathing": course, "position": position[:, None]}
        return Acquisition(kspace, pattern, grid, self.fov, truth, maps, extras=extras)

    def _held(self, shape: Shape) -> Tensor:
        layers = self.subject.layers(shape, Pose(0))
        moment = torch.tensor([self.duration / 2], dtype=torch.float64)
        return torch.tensordot(self.subject.curves(moment)[:, 0].to(layers), layers, 1)

    def _course(self, job: Job, count: int) -> "Course":
        times = (np.arange(count) + 0.5) * self.duration / count
        trace, heading = breathing_trace(times, job.rng("breath"), self.period, self.irregularity)
        depth = (trace * _LEVELS).round() / _LEVELS
        course = Course(job, self, times, trace, depth, heading * (abs(depth - 0.5) < 0.5))
        if not self.stepwise:
            return course
        if job.components["binning"].name != "breathing":
            raise InputError("data.stepwise=true needs binning=breathing, whose bins it follows.")
        bins = job.components["binning"].settings
        states = breathing_states(trace, bins["states"], bins["direction"], bins["spacing"])
        poses = course.poses(states, bins["states"])
        frame = np.arange(count) * bins["frames"] // count
        states = one_state_a_frame(states, frame)
        depth, heading = np.array([(pose.depth, pose.heading) for pose in poses])[states].T
        times = (frame + 0.5) * self.duration / bins["frames"]
        return Course(job, self, times, depth, depth, heading, states, poses)

    def _sample(self, job: Job, views: Views, course: "Course", fine: Shape) -> Tensor:
        """Return (coil, view, height, sample). Views of one pose share their transforms."""
        refine, maps = job.settings.simulation.refine, simulated_maps(job, fine)
        plane = (delayed(views.plane, self.delays) if any(self.delays) else views.plane) / refine
        # The spectrum of an image of pixels repeats, and a delay takes a few samples past its edge.
        plane = torch.remainder(plane + math.pi, 2 * math.pi) - math.pi
        actual = Views(fine, plane, None if views.heights is None else views.heights / refine)
        phase = with_phase(job, torch.ones(fine), fine) / math.sqrt(refine ** len(fine))
        coils = Coils(phase[None] if maps is None else maps * phase, (1, *fine))
        heights = 1 if views.heights is None else len(views.heights)
        samples = phase.new_zeros(len(coils.maps), len(views), heights, plane.shape[1])
        for pose, index in course.by_pose():
            part = actual.select(index)
            A = fourier_operator(job, part.pattern((1,), torch.zeros_like(index)), True) @ coils
            mixtures, strengths, shares = torch.linalg.svd(course.curves[:, index], False)
            layers = self.subject.layers(fine, pose)
            for k in range(int((strengths > 1e-6 * strengths[0]).sum())):
                image = torch.tensordot((strengths[k] * mixtures[:, k]).to(layers), layers, 1)
                values = part.split(A(job.tensor(image)[None]))
                samples[:, index] += shares[k, :, None, None].to(values) * values
        return samples


@dataclass(frozen=True)
class Course:
    """What a simulation knows of each view. It is handed on as ``extras["breathing"]``.

    `trace` is what a belt would record, and `depth` that trace on the levels that are drawn. A
    stepwise scan comes with its `states` and their `fixed` poses.
    """

    job: Job
    scan: FreeBreathing
    times: np.ndarray
    trace: np.ndarray
    depth: np.ndarray
    heading: np.ndarray
    states: np.ndarray | None = None
    fixed: list[Pose] | None = None

    @cached_property
    def curves(self) -> Tensor:
        return self.scan.subject.curves(torch.from_numpy(self.times))

    def by_pose(self) -> list[tuple[Pose, Tensor]]:
        """Return each pose that occurs, with its views."""
        poses, owner = np.unique(np.c_[self.depth, self.heading], axis=0, return_inverse=True)
        index = (torch.from_numpy(np.flatnonzero(owner == k)) for k in range(len(poses)))
        return list(zip((Pose(*pose) for pose in poses.tolist()), index, strict=True))

    def poses(self, states: np.ndarray, count: int) -> list[Pose]:
        """Return the mean pose of each state. An empty one takes that of the scan."""
        members = (own if (own := states == state).any() else ~own for state in range(count))
        means = [Pose(float(self.depth[m].mean()), float(self.heading[m].mean())) for m in members]
        return self.fixed or means

    def layers(self, pose: Pose) -> Tensor:
        """Return the complex layers on the image's grid."""
        shape, refine = self.scan.shape, self.job.settings.simulation.refine
        fine = tuple(refine * n for n in shape)
        layers = self.job.tensor(self.scan.subject.layers(fine, pose))
        layers = layers * with_phase(self.job, torch.ones(fine), fine)
        if refine == 1:
            return layers
        return ifft(resize(fft(layers, len(shape)), shape), len(shape)) / refine ** (len(shape) / 2)

    def truth(self, states: np.ndarray, count: int, frame: np.ndarray, frames: int) -> Tensor:
        """Return (state, frame, *shape): sharp at each state's mean pose, and averaged in time."""
        curves = self.job.tensor(self.frame_curves(frame, frames).T)
        poses = self.poses(states, count)
        return torch.stack([torch.tensordot(curves, self.layers(pose), 1) for pose in poses])

    def frame_curves(self, frame: np.ndarray, frames: int) -> Tensor:
        return torch.stack([self.curves[:, frame == t].mean(1) for t in range(frames)], 1)

    def assess(self, states: np.ndarray, count: int, frame: np.ndarray, frames: int) -> dict:
        """Have the result compared with the subject, and return the extras that a fit needs."""
        subject, poses = self.scan.subject, self.poses(states, count)
        self.job.afterwards.insert(0, partial(self._compare_views, states * frames + frame))
        if not subject.regions:
            return {}
        masks: list[Tensor] = []
        exam = subject.exam
        for pose in reversed(poses):
            layers = self.layers(pose).abs()
            chosen = layers[list(subject.regions.values())]
            peaks = chosen.flatten(1).amax(1).reshape(-1, *[1] * len(self.scan.shape))
            masks.insert(0, chosen > 0.95 * peaks.clamp_max(1))
        self.job.afterwards.insert(0, partial(_follow_regions, list(subject.regions), masks))
        assert isinstance(exam.t1, Tensor)
        time = torch.from_numpy(np.bincount(frame, self.times) / np.bincount(frame))
        regions = {name: m for name, m in zip(subject.regions, masks[0], strict=True) if m.any()}
        t1 = exam.t1.to(layers.device)[layers.argmax(0)]
        return {"exam": replace(exam, time=time, t1=t1, regions=regions)}

    def _compare_views(self, bins: np.ndarray, result: Result) -> None:
        """Write ``nrmse_views``: each view's image against the subject at that very moment.

        It compares magnitudes, and does not depend on how the views were binned.
        """
        if "c" in result.info["axes"]:
            return
        images = torch.from_numpy(result.image).reshape(-1, math.prod(self.scan.shape))
        unwind = with_phase(self.job, torch.ones(self.scan.shape), self.scan.shape).conj()
        error = energy = 0.0
        for pose, index in self.by_pose():
            layers = (self.layers(pose) * unwind).real.flatten(1).cpu()
            curves, owners = self.curves[:, index].to(layers), bins[index.numpy()]
            energy += float((curves * (layers @ layers.T @ curves)).sum())
            for owner in np.unique(owners):
                image, own = images[owner].abs(), curves[:, owners == owner]
                error += float(own.shape[1] * image @ image - 2 * (layers @ image) @ own.sum(1))
        result.metrics["nrmse_views"] = math.sqrt(max(error + energy, 0) / energy)


def _follow_regions(names: list[str], masks: list[Tensor], result: Result) -> None:
    """Save (region, [reference, image], time): mean magnitudes, in each state's own masks."""
    if result.reference is None or "c" in result.info["axes"]:
        return
    inside = torch.stack(masks).flatten(2).float().cpu().numpy()
    inside /= inside.sum((0, 2), keepdims=True).clip(1)
    pair = [
        image.reshape(len(masks), -1, inside.shape[-1])
        for image in (result.reference, result.image)
    ]
    curves = [
        sum(m @ np.abs(state).T for m, state in zip(inside, image, strict=True)) for image in pair
    ]
    result.arrays["region_curves"], result.info["region_names"] = np.stack(curves, 1), names
