"""Writing a trajectory as a Pulseq sequence, with one excitation for each shot."""

import math
import tempfile
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Annotated, Any

import numpy as np
import torch
from pydantic import Field, NonNegativeFloat, PositiveFloat

from kweave.clock import late_import
from kweave.errors import InputError, SolverError
from kweave.io.export.repetition import Repetition, Trapezoids, ceil
from kweave.waveforms.hardware import GAMMA, Hardware
from kweave.waveforms.ramps import with_ramps
from kweave.waveforms.scanner import Adc, Scanner

_TICK = 1e-7  # s: the raster of the ADC's dwell time
_TIME_BANDWIDTH = 4


def check_raster(hardware: Hardware) -> None:
    """Refuse a raster that Pulseq cannot hold."""
    if abs(hardware.dt / _TICK - round(hardware.dt / _TICK)) > 1e-6 or hardware.dt < _TICK / 2:
        raise InputError(
            f"hardware.dt={hardware.dt:g} is not a multiple of 100 ns, as Pulseq's dwell time is."
        )


@dataclass(frozen=True, kw_only=True)
class GradientEcho:
    """Excitation, prephaser, readout, ramp down and spoiler. 2D shots excite a slice.

    Times are in seconds, angles in degrees and the thickness in metres.
    """

    flip_angle: Annotated[float, Field(gt=0, le=180)] = 15.0
    thickness: PositiveFloat = 5e-3
    pulse_duration: Annotated[float, Field(ge=2e-5, le=0.1)] = 2e-3
    repetition_time: PositiveFloat | None = None
    dead_time: NonNegativeFloat = 1e-4
    recovery: Annotated[float, Field(ge=0, le=0.1)] | None = None
    spoil: bool | None = None
    spoiler_cycles: Annotated[float, Field(ge=0, le=100)] = 4.0
    phase_increment: float = 117.0

    def write(
        self,
        shots: np.ndarray,
        hardware: Hardware,
        fov: Sequence[float] | None = None,
        echo_time: float = 0.0,
        shape: Sequence[int] | None = None,
    ) -> tuple[bytes, dict[str, float]]:
        """Return the ``.seq`` file of (shot, readout, axis) in 1/m, and its timing in seconds.

        The last axis is x, as in images. The first sample is taken no earlier than `echo_time`
        after the middle of the pulse. The file defines the image's `fov` and `shape`.
        """
        hardware.check(shots)
        plan = self.plan(shots, hardware, fov, echo_time, shape)
        if (nerves := hardware.nerves) is not None:
            peak = np.linalg.norm(plan.response(nerves), axis=-1).max()
            if peak > nerves.limit:
                raise SolverError(
                    f"with the gradients around them, the readouts reach {peak:.4g} of the nerve "
                    f"threshold, but the limit is {nerves.limit:g}. task=design leaves them room."
                )
        sequence = self._sequence(plan, hardware)
        sequence.set_definition("Name", "kweave")
        if fov is not None:
            sequence.set_definition("FOV", [*fov[::-1], self.thickness, self.thickness][:3])
        if shape is not None:
            sequence.set_definition("Matrix", [*shape[::-1], 1, 1][:3])
        if isinstance(hardware, Scanner) and hardware.adc_segment:
            sequence.set_definition("MaxAdcSegmentLength", plan.adc.segment)
        with tempfile.TemporaryDirectory() as folder:
            sequence.write(str(path := Path(folder, "trajectory.seq")), check_timing=True)
            content = path.read_bytes()
        return content, {"echo_time": plan.echo_time, "repetition_time": plan.duration}

    def plan(
        self,
        shots: np.ndarray,
        hardware: Hardware,
        fov: Sequence[float] | None = None,
        echo_time: float = 0.0,
        shape: Sequence[int] | None = None,
    ) -> Repetition:
        """Return the gradients and the timing that `write` would give."""
        check_raster(hardware)
        dt, ndim, ramps = hardware.dt, shots.shape[-1], _for_ramps(hardware)
        excitation = self._excitation(ramps, ndim < 3)
        before = sum(lobe.duration for lobe in excitation)
        since_pulse = before - excitation[0].duration / 2
        steps, lead = with_ramps(shots, ramps, round((self.recovery or 0) / dt))
        first = max(lead, math.ceil(max(echo_time - since_pulse, self.dead_time + dt) / dt - 1e-6))
        if isinstance(hardware, Scanner):
            step = np.linalg.norm(np.diff(shots, axis=1), axis=-1).max()
            adc = hardware.adc(shots.shape[1], hardware.dwell_for(step, max(fov or [0])))
            delay, part = round(first * dt, 12), 0.0
        else:
            # An ADC starts on a whole microsecond, and samples in the middle of each dwell time.
            # The gradients wait for it, so that each sample lies on a point.
            adc = Adc(dt, shots.shape[1], shots.shape[1])
            delay = ceil((first - 0.5) * dt, 1e-6)
            whole, part = divmod(round(delay / dt + 0.5, 9), 1)
            first = int(whole)
        length = first - lead + steps.shape[1]
        end = max((length + 1) * dt, delay + adc.count * adc.dwell + self.dead_time)
        padding = (first - lead, round(ceil(end, _unit(dt)) / dt) - length)
        steps = np.pad(steps, ((0, 0), padding, (0, 0)))
        steps = _with_headroom((1 - part) * steps + part * np.roll(steps, 1, 1), hardware)
        spoiler = []
        if isinstance(hardware, Scanner) if self.spoil is None else self.spoil:
            depth = fov[0] / shape[0] if ndim == 3 and fov and shape else self.thickness
            areas = np.pad(-steps.sum(1), ((0, 0), (3 - ndim, 0)))
            areas[:, 0] += self.spoiler_cycles / depth
            spoiler.append(_lobes(areas, ramps))
        echo = since_pulse + delay + adc.dwell / 2
        plan = Repetition(dt, excitation, steps / dt, first, adc, delay, echo, spoiler)
        if (spare := (self.repetition_time or plan.duration) - plan.duration) < -1e-9:
            raise InputError(
                f"sequence.repetition_time={self.repetition_time:g} s is shorter than a shot, "
                f"which takes {plan.duration:.6g} s with its excitation and ramps."
            )
        return replace(plan, pause=ceil(spare, _unit(dt)))

    def _excitation(self, ramps: Hardware, selective: bool) -> list[Trapezoids]:
        unit, along_z = _unit(ramps.dt), np.eye(1, 3)
        duration, quiet = ceil(self.pulse_duration, unit), ceil(self.dead_time, unit)
        if not selective:
            return [Trapezoids(0 * along_z, quiet, duration)]
        (top, slew), amplitude = _limits(ramps), _TIME_BANDWIDTH / (duration * self.thickness)
        if amplitude > top:
            raise InputError(
                f"sequence.thickness={self.thickness:g} m needs {1e3 * amplitude / GAMMA:.3g} "
                "mT/m, which hardware.gmax forbids: raise it, or sequence.pulse_duration."
            )
        rise = max(ceil(amplitude / slew, unit), quiet)
        rephaser = _lobes(-amplitude * (duration + rise) / 2 * along_z, ramps)
        return [Trapezoids(amplitude * along_z, rise, duration), rephaser]

    def _sequence(self, plan: Repetition, hardware: Hardware) -> Any:
        pp, (select, *rephaser) = late_import("pypulseq"), plan.excitation
        system = _system(hardware, ceil(self.dead_time, _TICK))
        sequence, angle = pp.Sequence(system), math.radians(self.flip_angle)
        pulse = {"duration": select.flat, "delay": select.rise, "use": "excitation"}
        rf = (
            pp.make_sinc_pulse(
                angle, apodization=0.5, time_bw_product=_TIME_BANDWIDTH, system=system, **pulse
            )
            if rephaser
            else pp.make_block_pulse(angle, system=system, **pulse)
        )
        adc = pp.make_adc(plan.adc.count, plan.adc_delay, dwell=plan.adc.dwell, system=system)

        def block(lobes: Trapezoids, shot: int = 0) -> list[Any]:
            times = {"rise_time": lobes.rise, "flat_time": lobes.flat, "fall_time": lobes.rise}
            return [
                pp.make_trapezoid(channel, amplitude=amplitude, system=system, **times)
                for channel, amplitude in zip("zyx", lobes.amplitudes[shot], strict=True)
                if amplitude
            ] or [pp.make_delay(lobes.duration)]

        for shot, readout in enumerate(plan.readout):
            if plan.spoiler:
                degrees = self.phase_increment * (shot * (shot + 1) // 2) % 360
                rf.phase_offset = adc.phase_offset = math.radians(degrees)
            labelled = isinstance(hardware, Scanner) and hardware.segment_labels
            labels = [pp.make_label("TRID", "SET", shot + 1)] if labelled else []
            sequence.add_block(rf, *block(select), *labels)
            for lobes in rephaser:
                sequence.add_block(*block(lobes))
            gradients = [
                pp.make_arbitrary_grad(channel, waveform, first=0, last=0, system=system)
                for channel, waveform in zip("xyz", readout.T[::-1], strict=False)
            ]
            sequence.add_block(*gradients, adc)
            for lobes in plan.spoiler:
                sequence.add_block(*block(lobes, shot))
            if plan.pause > 0:
                sequence.add_block(pp.make_delay(plan.pause))
        return sequence


def _system(hardware: Hardware, dead_time: float) -> Any:
    rules = hardware if isinstance(hardware, Scanner) else Scanner
    return late_import("pypulseq").Opts(
        max_grad=GAMMA * 1e-3 * hardware.gmax,
        max_slew=GAMMA * hardware.smax,
        grad_raster_time=hardware.dt,
        block_duration_raster=hardware.dt,
        adc_raster_time=rules.adc_raster,
        rf_raster_time=rules.rf_raster,
        rf_dead_time=dead_time,
        rf_ringdown_time=dead_time,
        adc_dead_time=dead_time,
        gamma=GAMMA,
    )


def _for_ramps(hardware: Hardware) -> Hardware:
    """Return the limits outside the readout, which cannot take nerves over theirs."""
    slew = hardware.ramp_slew if isinstance(hardware, Scanner) else None
    ramps = replace(hardware, smax=min(hardware.smax, slew or math.inf))
    if hardware.nerves is None:
        return ramps
    return replace(ramps, smax=min(ramps.smax, 0.999 * hardware.nerves.safe_slew), norm="euclidean")


def _limits(hardware: Hardware) -> tuple[float, float]:
    """Return them in Hz/m and Hz/m/s, less what the file's rounding of amplitudes may add."""
    return 0.999 * GAMMA * 1e-3 * hardware.gmax, 0.999 * GAMMA * hardware.smax


def _lobes(areas: np.ndarray, ramps: Hardware) -> Trapezoids:
    """Return the shortest trapezoids with these (shot, 3) areas in 1/m."""
    (top, slew), unit = _limits(ramps), _unit(ramps.dt)
    largest = float(ramps.size(torch.from_numpy(areas)).max())
    rise = max(ceil(min(top / slew, math.sqrt(largest / slew)), unit), unit)
    flat = max(ceil(largest / min(top, slew * rise) - rise, unit), unit)
    return Trapezoids(areas / (rise + flat), rise, flat)


def _with_headroom(steps: np.ndarray, hardware: Hardware) -> np.ndarray:
    """The file holds amplitudes to 6 digits and shapes to 1e-7, which must not break a limit."""
    gradient, slew = replace(hardware, ends="rest").peaks(steps.cumsum(1))
    headroom = 6e-6 + 2e-7 * np.abs(steps).max() / hardware.max_bend
    return steps / max(1, max(gradient / hardware.gmax, slew / hardware.smax) * (1 + headroom))


def _unit(dt: float) -> float:
    """Blocks also fall on the common raster of 10 µs, which readers assume unless told."""
    return _TICK * math.lcm(round(dt / _TICK), 100)
