"""One repetition of a gradient echo, block by block, for every shot. Gradients are in Hz/m."""

import math
from dataclasses import dataclass

import numpy as np

from kweave.waveforms.hardware import GAMMA
from kweave.waveforms.nerves import Nerves
from kweave.waveforms.scanner import Adc

# Seconds after which nerves have recovered. Longer pauses are cut to this, which errs high.
_LONGEST_PAUSE = 0.05


@dataclass(frozen=True)
class Trapezoids:
    """Lobes of one timing in seconds. `amplitudes` are (shot, 3), or (1, 3) for all, z first."""

    amplitudes: np.ndarray
    rise: float
    flat: float

    @property
    def duration(self) -> float:
        return 2 * self.rise + self.flat

    def sampled(self, dt: float) -> np.ndarray:
        """Return (shot, time, 3), in the middle of each raster step."""
        time = (np.arange(round(self.duration / dt)) + 0.5) * dt
        shape = (np.minimum(time, self.duration - time) / (self.rise or dt)).clip(max=1)
        return shape[:, None] * self.amplitudes[:, None]


@dataclass(frozen=True)
class Repetition:
    """The blocks of each shot, in their order.

    Attributes
    ----------
    excitation
        The lobe under the pulse, which is zero for a hard pulse, and the one that rephases it.
    readout, first_point
        (shot, time, axis) with the ramps, and the index of the step from the trajectory's start.
    adc, adc_delay, echo_time
        The samples, their start in the readout block, and the first one's time after the pulse.
    spoiler
        The block that rewinds and spoils, if there is one.
    """

    dt: float
    excitation: list[Trapezoids]
    readout: np.ndarray
    first_point: int
    adc: Adc
    adc_delay: float
    echo_time: float
    spoiler: list[Trapezoids]
    pause: float = 0.0

    @property
    def duration(self) -> float:
        lobes = sum(lobe.duration for lobe in self.excitation + self.spoiler)
        return lobes + self.readout.shape[1] * self.dt + self.pause

    @property
    def start(self) -> int:
        """The index in `gradients` of the step from the trajectory's first point."""
        return round(sum(lobe.duration for lobe in self.excitation) / self.dt) + self.first_point

    def gradients(self) -> np.ndarray:
        """Return all gradients as (shot, time, 3) in T/m, with z first."""
        count, _, ndim = self.readout.shape
        blocks = [
            *(lobe.sampled(self.dt) for lobe in self.excitation),
            np.pad(self.readout, ((0, 0), (0, 0), (3 - ndim, 0))),
            *(lobe.sampled(self.dt) for lobe in self.spoiler),
            np.zeros((1, round(min(self.pause, _LONGEST_PAUSE) / self.dt), 3)),
        ]
        return np.hstack([np.broadcast_to(b, (count, *b.shape[1:])) for b in blocks]) / GAMMA

    def response(self, nerves: Nerves) -> np.ndarray:
        """Return the nerve model's response to the whole sequence, in the shape of `gradients`."""
        gradients = self.gradients()
        slew = np.diff(gradients.reshape(-1, 3), axis=0, prepend=0) / self.dt
        return nerves.response(slew, self.dt).reshape(gradients.shape)


def ceil(time: float, raster: float) -> float:
    return round(math.ceil(time / raster - 1e-6) * raster, 12)
