"""Writing a trajectory as a Pulseq sequence, with one excitation for each shot."""

import math
import tempfile
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Annotated, Any

import numpy as np
from pydantic import Field, NonNegativeFloat, PositiveFloat

from kweave.clock import late_import
from kweave.errors import InputError
from kweave.waveforms.hardware import GAMMA, Hardware
from kweave.waveforms.ramps import with_ramps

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
    """Excitation, prephaser, readout and ramp down. 2D shots excite a slice, 3D shots everything.

    Times are in seconds, the flip angle is in degrees and the thickness in metres.
    """

    flip_angle: Annotated[float, Field(gt=0, le=180)] = 15.0
    thickness: PositiveFloat = 5e-3
    pulse_duration: Annotated[float, Field(ge=2e-5, le=0.1)] = 2e-3
    repetition_time: PositiveFloat | None = None
    dead_time: NonNegativeFloat = 1e-4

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
        check_raster(hardware)
        hardware.check(shots)
        pp, dt = late_import("pypulseq"), hardware.dt
        dead_time = _ceil(self.dead_time, _TICK)
        system = pp.Opts(
            max_grad=GAMMA * 1e-3 * hardware.gmax,
            max_slew=GAMMA * hardware.smax,
            grad_raster_time=dt,
            block_duration_raster=dt,
            rf_dead_time=dead_time,
            rf_ringdown_time=dead_time,
            adc_dead_time=dead_time,
            gamma=GAMMA,
        )
        # Blocks also fall on the common raster of 10 µs, which readers assume unless told.
        unit = _TICK * math.lcm(round(dt / _TICK), 100)
        excitation, since_pulse = self._excitation(pp, system, unit, shots.shape[-1] < 3)
        steps, delay = self._readout(shots, hardware, unit, echo_time - since_pulse)
        adc = pp.make_adc(shots.shape[1], delay=delay, dwell=dt, system=system)
        period = sum(pp.calc_duration(*block) for block in excitation) + steps.shape[1] * dt
        pause = _ceil((self.repetition_time or period) - period, unit)
        if (self.repetition_time or period) < period - 1e-9:
            raise InputError(
                f"sequence.repetition_time={self.repetition_time:g} s is shorter than a shot, "
                f"which takes {period:.6g} s with its excitation and ramps."
            )

        sequence = pp.Sequence(system)
        for shot in steps / dt:
            for block in excitation:
                sequence.add_block(*block)
            gradients = [
                pp.make_arbitrary_grad(channel, waveform, first=0, last=0, system=system)
                for channel, waveform in zip("xyz", shot.T[::-1], strict=False)
            ]
            sequence.add_block(*gradients, adc)
            if pause > 0:
                sequence.add_block(pp.make_delay(pause))
        sequence.set_definition("Name", "kweave")
        if fov is not None:
            sequence.set_definition("FOV", [*fov[::-1], self.thickness, self.thickness][:3])
        if shape is not None:
            sequence.set_definition("Matrix", [*shape[::-1], 1, 1][:3])
        with tempfile.TemporaryDirectory() as folder:
            sequence.write(str(path := Path(folder, "trajectory.seq")), check_timing=True)
            content = path.read_bytes()
        timing = {"echo_time": since_pulse + delay + dt / 2, "repetition_time": period + pause}
        return content, timing

    def _excitation(
        self, pp: Any, system: Any, unit: float, selective: bool
    ) -> tuple[list[list[Any]], float]:
        """Return the blocks before the readout, and how long after the pulse's middle they end."""
        duration, quiet = _ceil(self.pulse_duration, unit), _ceil(self.dead_time, unit)
        pulse = {"duration": duration, "system": system, "use": "excitation"}
        angle = math.radians(self.flip_angle)
        if not selective:
            rf = pp.make_block_pulse(angle, delay=quiet, **pulse)
            return [[rf, pp.make_delay(duration + 2 * quiet)]], duration / 2 + quiet
        top, slew = 0.999 * system.max_grad, 0.999 * system.max_slew  # the file rounds amplitudes
        amplitude = _TIME_BANDWIDTH / (duration * self.thickness)
        if amplitude > top:
            raise InputError(
                f"sequence.thickness={self.thickness:g} m needs {1e3 * amplitude / GAMMA:.3g} "
                "mT/m, which hardware.gmax forbids: raise it, or sequence.pulse_duration."
            )

        def trapezoid(amplitude: float, rise: float, flat: float) -> Any:
            times = {"rise_time": rise, "flat_time": flat, "fall_time": rise}
            return pp.make_trapezoid("z", amplitude=amplitude, system=system, **times)

        rise = max(_ceil(amplitude / slew, unit), quiet)
        rf = pp.make_sinc_pulse(
            angle, delay=rise, apodization=0.5, time_bw_product=_TIME_BANDWIDTH, **pulse
        )
        area = amplitude * (duration + rise) / 2
        ramp = _ceil(min(top / slew, math.sqrt(area / slew)), unit)
        flat = max(_ceil(area / min(top, slew * ramp) - ramp, unit), unit)
        blocks = [
            [rf, trapezoid(amplitude, rise, duration)],
            [trapezoid(-area / (ramp + flat), ramp, flat)],
        ]
        return blocks, duration / 2 + rise + 2 * ramp + flat

    def _readout(
        self, shots: np.ndarray, hardware: Hardware, unit: float, earliest: float
    ) -> tuple[np.ndarray, float]:
        """Return the steps of k in the readout block, (shot, time, axis), and the ADC's delay."""
        dt = hardware.dt
        steps, lead = with_ramps(shots, hardware)
        wait = max(0, math.ceil(max(earliest, self.dead_time + dt) / dt - 1e-6) - lead)
        # An ADC starts on a whole microsecond, and samples in the middle of each dwell time.
        wanted = (wait + lead - 0.5) * dt
        delay = _ceil(wanted, 1e-6)
        whole, part = divmod(round((delay - wanted) / dt, 9), 1)
        before = wait + int(whole)
        end = max((before + steps.shape[1] + 1) * dt, delay + shots.shape[1] * dt + self.dead_time)
        after = round(_ceil(end, unit) / dt) - before - steps.shape[1]
        steps = np.pad(steps, ((0, 0), (before, after), (0, 0)))
        steps = (1 - part) * steps + part * np.roll(steps, 1, 1)
        # The file holds amplitudes to 6 digits and shapes to 1e-7, which must not break a limit.
        load = replace(hardware, ends="rest").load(steps.cumsum(1))
        headroom = 6e-6 + 2e-7 * np.abs(steps).max() / hardware.max_bend
        return steps / max(1, load * (1 + headroom)), delay


def _ceil(time: float, raster: float) -> float:
    return round(math.ceil(time / raster - 1e-6) * raster, 12)
