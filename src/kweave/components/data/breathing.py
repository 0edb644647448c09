"""The options of ``data`` that breathe, and the simulation of their scans."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Annotated

import numpy as np
import torch
from pydantic import Field, NonNegativeFloat, PositiveFloat
from torch import Tensor

from kweave.calibration.delays import delayed
from kweave.components.data.objects import pincat
from kweave.components.physical import simulate, with_receiver
from kweave.components.scanner import choose_pattern
from kweave.errors import InputError
from kweave.io.geometry import Geometry, Lengths, lengths
from kweave.motion.states import breathing_states, one_state_a_frame
from kweave.operators.base import Shape
from kweave.operators.coils import Coils
from kweave.operators.grid import Grid
from kweave.phantoms.abdomen import abdomen as draw_abdomen
from kweave.phantoms.breathing import Pose, Subject, breathing_series, breathing_trace
from kweave.phantoms.geometry import resample
from kweave.pipeline import Acquisition, Context, Phantom, Timeline, Truth
from kweave.pipeline.breathing import Breathing
from kweave.pipeline.settings import FieldOfView, ImageShape
from kweave.pipeline.simulate import Simulator
from kweave.sampling.pattern import Pattern, frame_of
from kweave.sampling.views import Views

Irregularity = Annotated[float, Field(ge=0, le=0.5)]
Delays = tuple[float, float, float]
# The depths of a mean breath at which the object is drawn: about a millimetre apart.
_LEVELS = 16


def abdomen(
    context: Context,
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
    texture: bool = False,
) -> "FreeBreathing":
    size = lengths(fov, shape) or ()
    subject = draw_abdomen(size, duration, arrival, amplitude, context.settings.seed, texture)
    return FreeBreathing(
        context, subject, shape, size, duration, period, irregularity, delays, stepwise
    )


def breathing_pincat(
    context: Context,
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
    still = pincat(
        context, path=path, url=url, key=key, axes=axes, shape=shape, fov=fov, frame=None
    )
    shape, size = still.grid.spatial, still.fov or ()
    subject = breathing_series(still.draw(shape), duration, size, amplitude)
    return FreeBreathing(
        context, subject, shape, size, duration, period, irregularity, delays, stepwise
    )


@dataclass(frozen=True)
class FreeBreathing:
    """A subject whose views follow each other evenly over `duration` seconds."""

    context: Context
    subject: Subject
    shape: Shape
    fov: Lengths
    duration: float
    period: float
    irregularity: float
    delays: Delays
    stepwise: bool

    def acquisitions(self) -> Iterator[tuple[Acquisition, Truth]]:
        context, grid = self.context, Grid.of(self.shape)
        pattern = choose_pattern(context, grid, self.fov)
        if pattern.mask is not None and context.components["binning"].factory is None:
            context.note(
                "a mask has no order in time, so this is a breath-hold: try experiment=grasp."
            )
            yield simulate(context, Phantom(grid, self.fov, self._held), pattern)
            return
        views, order = Views.of(pattern)
        if views.are_lines and context.settings.hardware.girf is not None:
            raise InputError("hardware.girf cannot act on the lines of a breathing subject.")
        scanner = with_receiver(context, Geometry(self.fov), pattern)
        if context.settings.noise.physical:
            context.note(
                "noise.physical sets the noise alone here: nothing decays, and no shot is timed."
            )
        breathing = self._breathing(scanner, len(views))
        kspace = scanner.noisy(views.join(_sample(scanner, breathing, views, pattern)))
        timeline = Timeline.of(kspace.shape[1]).by_view(
            time=breathing.times, position=breathing.trace
        )
        if isinstance(order, Tensor):  # back from the order of the views to that of the pattern
            kspace, timeline = kspace[:, order.argsort()], timeline.select(order.argsort())
        timeline = replace(timeline, origin=torch.arange(timeline.count), duration=self.duration)
        everything = np.zeros(len(views), int)
        image = breathing.images(everything, everything, 1)[0, 0]
        truth = Truth(image, scanner.maps(self.shape), breathing=breathing)
        yield Acquisition(kspace, pattern, grid, Geometry(self.fov), timeline), truth

    def _held(self, shape: Shape) -> Tensor:
        layers = self.subject.layers(shape, Pose(0))
        moment = torch.tensor([self.duration / 2], dtype=torch.float64)
        return torch.tensordot(self.subject.curves(moment)[:, 0].to(layers), layers, 1)

    def _breathing(self, scanner: Simulator, count: int) -> Breathing:
        times = (np.arange(count) + 0.5) * self.duration / count
        trace, heading = breathing_trace(
            times, scanner.rng("breath"), self.period, self.irregularity
        )
        depth = (trace * _LEVELS).round() / _LEVELS
        fine, subject = scanner.fine(self.shape), self.subject

        def layers(pose: Pose) -> Tensor:
            phase = scanner.with_phase(torch.ones(fine), fine)
            return scanner.coarse(scanner.tensor(subject.layers(fine, pose)) * phase, self.shape)

        def tissues(pose: Pose) -> Tensor:
            draw = subject.tissues or subject.layers
            return scanner.tensor(resample(draw(fine, pose), self.shape)).real

        phase = scanner.with_phase(torch.ones(self.shape), self.shape)
        known = partial(Breathing, subject, self.shape, layers, tissues, phase, self.delays)
        smooth = known(times, trace, depth, heading * (abs(depth - 0.5) < 0.5))
        if not self.stepwise:
            return smooth
        if "states" not in (bins := self.context.components["binning"].settings):
            raise InputError("data.stepwise=true needs binning=breathing, whose bins it follows.")
        states = breathing_states(trace, bins["states"], bins["direction"], bins["spacing"])
        poses = smooth.poses(states, bins["states"])
        frame = frame_of(count, bins["frames"]).numpy()
        states = one_state_a_frame(states, frame)
        depth, heading = np.array([(pose.depth, pose.heading) for pose in poses])[states].T
        times = (frame + 0.5) * self.duration / bins["frames"]
        return known(times, depth, depth, heading, states, poses)


def _sample(simulator: Simulator, breathing: Breathing, views: Views, timing: Pattern) -> Tensor:
    """Return (coil, view, height, sample). Views of one pose share their transforms."""
    refine, fine = simulator.settings.refine, simulator.fine(breathing.shape)
    plane = simulator.played(Pattern(views.shape, trajectory=views.plane).timed_as(timing)).samples
    plane = (delayed(plane, breathing.delays) if any(breathing.delays) else plane) / refine
    # The spectrum of an image of pixels repeats, and a delay takes a few samples past its edge.
    plane = torch.remainder(plane + math.pi, 2 * math.pi) - math.pi
    actual = Views(fine, plane, None if views.heights is None else views.heights / refine)
    phase = simulator.with_phase(torch.ones(fine), fine) / math.sqrt(refine ** len(fine))
    maps = simulator.maps(fine)
    coils = Coils(phase[None] if maps is None else maps * phase, (1, *fine))
    heights = 1 if views.heights is None else len(views.heights)
    samples = phase.new_zeros(len(coils.maps), len(views), heights, plane.shape[1])
    for pose, index in breathing.by_pose():
        part = actual.select(index)
        A = simulator.fourier(part.pattern((1,), torch.zeros_like(index)).timed_as(timing)) @ coils
        mixtures, strengths, shares = torch.linalg.svd(breathing.curves[:, index], False)
        layers = breathing.subject.layers(fine, pose)
        for k in range(int((strengths > 1e-6 * strengths[0]).sum())):
            image = torch.tensordot((strengths[k] * mixtures[:, k]).to(layers), layers, 1)
            values = part.split(A(simulator.tensor(image)[None]))
            samples[:, index] += shares[k, :, None, None].to(values) * values
    return samples
