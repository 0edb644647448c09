"""The simulated scan of a phantom. With ``noise.physical``, everything costs what it costs.

A sample is the integral of the transverse magnetization over the object, in mL of water's M0. The
receiver adds noise of deviation density/√dwell. So a fully sampled image has an SNR of
magnetization · voxel volume · √(samples · dwell) / density.
"""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from kweave.components.budget import filling, shots_in, typed_size
from kweave.components.fairness import check_ranking
from kweave.components.scanner import choose_pattern, simulator
from kweave.errors import InputError
from kweave.io.export.repetition import Repetition
from kweave.io.geometry import Geometry
from kweave.kinetics import SpoiledGradientEcho
from kweave.operators.base import Shape
from kweave.pipeline import Acquisition, Context, Phantom, Truth
from kweave.pipeline.acquisition import FieldMap, SliceIndex
from kweave.pipeline.simulate import Simulator
from kweave.sampling.pattern import Pattern
from kweave.sampling.pixels import PixelPattern
from kweave.sampling.readouts import in_lines, readouts
from kweave.waveforms.coverage import centre_passage

# Seconds: the repetition time where none is set, and what a shot needs after its readout.
_REPETITION_TIME, _SPOILING = 0.02, 2e-3
# The object is drawn about this many seconds apart, and changes linearly in between.
_MOMENTS_APART, _MOST_MOMENTS = 1.5, 16
_NOT_SIMULATED = ("slices", "echoes", "fat_saturation", "slab", "dummies", "noise_scans", "spoil")


def simulate(
    context: Context,
    phantom: Phantom,
    pattern: Pattern | None = None,
    plan: Repetition | None = None,
    ideal: Pattern | None = None,
) -> tuple[Acquisition, Truth]:
    """Scan an object with the job's sampling, or with a design's `pattern` and its `plan`.

    Relative noise is set against the signal of the `ideal` curve, if there is one. A design that
    gathers more signal, as it does while it leaves the centre from rest, then gets no more noise.
    """
    pattern = pattern or choose_pattern(context, phantom.grid, phantom.fov)
    if context.settings.noise.physical:
        found = _physical(context, phantom, pattern, plan)
    else:
        check_ranking(context)
        scanner = simulator(context, phantom.geometry)
        if ideal is not None and scanner.snr_db is not None:
            signal = replace(scanner, snr_db=None, played=lambda same: same).scan(phantom, ideal)
            level = float(signal[0].kspace.abs().square().mean().sqrt())
            scanner = replace(scanner, deviation=level * 10 ** (-scanner.snr_db / 20))
        found = scanner.scan(phantom, pattern)
    if phantom.grid.lengths.get("t", 1) > 1 and _repeats(found[0].pattern):
        context.note(
            "every frame takes the same samples, so no frame fills another's gaps. "
            "sampling=subframes, lattice, vdrad and stars change from frame to frame."
        )
    return found


def steady_state(
    context: Context, phantom: Phantom, sequence: SpoiledGradientEcho
) -> Callable[[Shape], Tensor]:
    """Return what draws the magnetization. An object without tissues is a density with one T1."""
    if (steady := phantom.steady) is not None:
        return lambda shape: steady(shape, sequence)
    share = float(sequence.signal(torch.zeros(()), context.settings.simulation.t1))
    return lambda shape: share * phantom.draw(shape)


def with_receiver(context: Context, geometry: Geometry, pattern: Pattern) -> Simulator:
    """Return the simulator for objects that stay in their own unit, as densities with one T1."""
    scanner = simulator(context)
    if not context.settings.noise.physical:
        check_ranking(context)
        return scanner
    if context.settings.simulation.scan_time is not None:
        raise InputError("simulation.scan_time does not set the shots here: use sampling.shots.")
    sequence = _sequence(context, pattern)
    share = float(sequence.signal(torch.zeros(()), context.settings.simulation.t1))
    gain = _gain(context, geometry, pattern.shape)
    return replace(scanner, deviation=_deviation(context, pattern) / (share * gain))


def relaxed(context: Context, pattern: Pattern, field: FieldMap | None) -> tuple[Tensor, Tensor]:
    """Return the decay of each sample that a `field` lacks, and that of the reference image.

    The reference has the contrast of the echo time, unless the reconstruction undoes the decay.
    """
    times, echo_time = sample_times(pattern)
    if field is None or field.decay is None:
        t2star = context.settings.simulation.t2star or math.inf
        return torch.exp(-times / t2star), torch.tensor(math.exp(-echo_time / t2star))
    undone = context.build("field").correct
    return torch.ones(()), torch.ones(()) if undone else torch.exp(-echo_time * field.decay).cpu()


def _physical(
    context: Context, phantom: Phantom, pattern: Pattern, plan: Repetition | None
) -> tuple[Acquisition, Truth]:
    if isinstance(pattern, PixelPattern):
        raise InputError("sampling=pixels has no k-space, so it takes no noise.physical.")
    shape, exam, frames = phantom.grid.spatial, phantom.exam, phantom.grid.lengths.get("t", 1)
    gain, own = _gain(context, phantom.geometry, shape), exam and phantom.at and exam.sequence
    pattern = timed(context, pattern, plan)
    sequence = own or _sequence(context, pattern, plan)
    _check_keys(context, bool(own), plan)
    pattern, averages, seconds = _scheduled(context, phantom, pattern, sequence, plan)
    pattern = timed(context, pattern, plan)
    times, echo_time = sample_times(pattern)
    if (last := float(times.max())) > sequence.repetition_time:
        raise InputError(
            f"the readout ends {last:.3g} s after its excitation, which is after the repetition "
            f"time of {sequence.repetition_time:g} s. Raise that, or lower sampling.dwell."
        )

    still = phantom.draw if own else steady_state(context, phantom, sequence)
    scanner = replace(simulator(context, phantom.geometry), snr_db=None)

    def scan(draw: Callable[[Shape], Tensor]) -> tuple[Acquisition, Truth]:
        return scanner.scan(replace(phantom, draw=lambda fine: gain * draw(fine)), pattern)

    acquisition, truth = scan(still)
    kspace = acquisition.kspace
    if frames > 1:
        # Averages are passes through the pattern, which lie about the middle of the frame.
        progress = (_progress(pattern) + (averages - 1) / 2) / averages
        count = min(2 * math.ceil(seconds / _MOMENTS_APART / 2), _MOST_MOMENTS) if own else 2
        middle, kspace = kspace, torch.zeros_like(kspace)
        for moment in range(count + 1):
            if (weights := (1 - (count * progress - moment).abs()).clamp_min(0)).any():
                draw = _shifted(phantom, still, moment / count - 0.5, seconds)
                part = middle if 2 * moment == count else scan(draw)[0].kspace
                kspace += weights.to(kspace) * part

    decay, kept = relaxed(context, pattern, scanner.field(shape, SliceIndex()))
    kspace = kspace * decay.to(kspace)
    assert truth.image is not None
    if exam is not None and exam.m0 is not None:
        exam = replace(exam, m0=exam.m0 * gain * kept)
    truth = replace(truth, image=truth.image * kept.to(truth.image), exam=exam)

    deviation = _deviation(context, pattern) / math.sqrt(averages)
    kspace = replace(scanner, deviation=deviation).noisy(kspace, pattern.mask)
    shots = shots_in(pattern)
    metrics = {"shots": shots, "averages": averages, "noise_deviation": deviation}
    if plan is None:
        metrics |= {"repetition_time": sequence.repetition_time, "echo_time": echo_time}
        metrics["scan_time"] = frames * shots * averages * sequence.repetition_time
    context.findings.metrics |= metrics
    return replace(acquisition, kspace=kspace), truth


def _gain(context: Context, geometry: Geometry, shape: Shape) -> float:
    """Return the mL of a voxel, times the √pixels by which the orthonormal transform divides."""
    context.asked.add("receiver")
    if geometry.fov is None:
        raise InputError("noise.physical needs the size of a voxel: set data.fov (m).")
    thickness = 1.0
    if len(shape) == 2:
        typed = "sequence.thickness" in context.choices.typed
        thickness = (not typed and geometry.thickness) or context.build("sequence").thickness
    return 1e6 * math.prod(geometry.fov) * thickness / math.sqrt(math.prod(shape))


def _deviation(context: Context, pattern: Pattern) -> float:
    noise, dwell = context.settings.noise, pattern.dwell or context.settings.sampling.dwell
    if noise.snr_db is not None and "noise.snr_db" in context.choices.typed:
        context.note(
            "noise.snr_db had no effect: with noise.physical, noise.density sets the noise."
        )
    return 0.0 if noise.snr_db is None else noise.density / math.sqrt(dwell)


def _sequence(
    context: Context, pattern: Pattern, plan: Repetition | None = None
) -> SpoiledGradientEcho:
    chosen = context.build("sequence")
    needed = float(sample_times(pattern)[0].max()) + chosen.pulse_duration + _SPOILING
    repetition_time = chosen.repetition_time or max(_REPETITION_TIME, needed)
    return SpoiledGradientEcho(plan.repetition_time if plan else repetition_time, chosen.flip_angle)


def _check_keys(context: Context, has_sequence: bool, plan: Repetition | None) -> None:
    typed = context.choices.typed
    for key in ("flip_angle", "repetition_time"):
        if has_sequence and f"sequence.{key}" in typed:
            group = "data" if key in context.config["data"] else "lesion"
            context.warn(f"the simulation takes {group}.{key}, and not sequence.{key}.")
    if idle := [f"sequence.{key}" for key in _NOT_SIMULATED if f"sequence.{key}" in typed]:
        needs = "it is exported, but not simulated" if plan else "it counts with task=design"
        context.note(f"{', '.join(idle)} had no effect on the image: {needs}.")


def timed(context: Context, pattern: Pattern, plan: Repetition | None = None) -> Pattern:
    """Let the samples count from the excitation."""
    if plan is not None:
        return replace(pattern, echo_time=plan.first_sample)
    if (wanted := context.build("sequence").echo_time) is None:
        return pattern
    lead = sample_times(pattern)[1] - pattern.echo_time
    if pattern.times is not None or wanted < lead:
        why = "has its own times" if wanted >= lead else f"needs {lead:.3g} s to reach the centre"
        raise InputError(f"sequence.echo_time={wanted:g} s cannot hold: the readout {why}.")
    return replace(pattern, echo_time=wanted - lead)


def _scheduled(
    context: Context,
    phantom: Phantom,
    pattern: Pattern,
    sequence: SpoiledGradientEcho,
    plan: Repetition | None,
) -> tuple[Pattern, int, float]:
    """Return the pattern that fills a frame, how often it is played, and the frame's seconds."""
    frames, total = phantom.grid.lengths.get("t", 1), context.settings.simulation.scan_time
    repetition_time = sequence.repetition_time
    if phantom.exam is not None and (time := phantom.exam.time) is not None and frames > 1:
        if total is not None:
            raise InputError("this series has a duration of its own: unset simulation.scan_time.")
        total = frames * float(time[-1] - time[0]) / (frames - 1)
    if total is None:
        return pattern, 1, shots_in(pattern) * repetition_time
    seconds, typed = total / frames, typed_size(context)
    if (budget := math.floor(seconds / repetition_time + 1e-6)) < 1:
        raise InputError(f"an image has {seconds:g} s, less than one TR of {repetition_time:g} s.")
    if typed is None and plan is None:
        pattern = filling(context, phantom, pattern, budget)
    shots = shots_in(pattern)
    averages = 1 if typed else max(1, math.floor(budget / shots))
    has = f"{seconds:g} s hold {budget} shots at a TR of {repetition_time:g} s"
    if shots > budget:
        advice = f"Leave {typed} out." if typed else "Allow more time, or choose another sampling."
        context.warn(
            f"no scanner can do this: an image takes {shots:.0f} shots, but {has}. {advice}"
        )
    else:
        context.note(f"{has}: an image takes {shots:.0f}{f', {averages} times' * (averages > 1)}.")
    return pattern, averages, seconds


def sample_times(pattern: Pattern) -> tuple[Tensor, float]:
    """Return the seconds from the excitation to each sample of a readout, and to the centre."""
    if pattern.mask is None:
        count, centre = pattern.samples.shape[1], 0.0
        if count > 1:
            centre = centre_passage(pattern.samples.numpy(force=True).astype(float))
    else:  # a single point stands for a readout across the image, and is taken at its echo
        count = pattern.shape[-1] if in_lines(pattern) else 1
        centre = count // 2
    times = pattern.echo_time + (pattern.dwell or 0.0) * torch.arange(count, dtype=torch.float64)
    times = times if pattern.times is None else pattern.times
    return times, float(np.interp(centre, range(count), times.flatten()[:count].numpy()))


def _progress(pattern: Pattern) -> Tensor:
    """Return how far through its frame each sample is taken, in a shape that fits the k-space."""
    if pattern.mask is not None:
        frame, encode = readouts(pattern)
    elif pattern.frame_of_shot is not None:
        frame = pattern.frame_of_shot.numpy(force=True)
    else:
        frame = np.zeros(len(pattern.samples), int)
    counts, rank = np.bincount(frame), frame.argsort(kind="stable").argsort()
    shares = (rank - (counts.cumsum() - counts)[frame] + 0.5) / counts[frame]
    if pattern.mask is None:
        return torch.from_numpy(shares)[:, None]
    places = np.full((*pattern.mask.shape[:-1], 1 if in_lines(pattern) else pattern.shape[-1]), 0.5)
    places.reshape(pattern.mask.numel() // math.prod(pattern.shape), -1)[frame, encode] = shares
    return torch.from_numpy(places)


def _shifted(
    phantom: Phantom, draw: Callable[[Shape], Tensor], share: float, seconds: float
) -> Callable[[Shape], Tensor]:
    """Return what draws a series this share of a frame later: by its model, or between frames."""

    def later(shape: Shape) -> Tensor:
        if phantom.at is not None and phantom.exam is not None and phantom.exam.time is not None:
            return phantom.at(shape, phantom.exam.time + share * seconds)
        series = draw(shape)
        neighbours = (torch.arange(len(series)) + (1 if share > 0 else -1)).clamp(
            0, len(series) - 1
        )
        return series + abs(share) * (series[neighbours] - series)

    return later


def _repeats(pattern: Pattern) -> bool:
    """Tell whether a series leaves the same gaps in every frame."""
    if pattern.mask is None:
        return pattern.frame_of_shot is None
    masks = pattern.mask.reshape(-1, *pattern.shape)
    return bool((masks == masks[0]).all()) and not masks.all()
