"""The gradients around a readout, in units of k-space per raster step (1/m)."""

import math

import numpy as np
import torch

from kweave.waveforms.hardware import Hardware


def with_ramps(shots: np.ndarray, hardware: Hardware, pause: int = 0) -> tuple[np.ndarray, int]:
    """Put a prephaser and `pause` steps before each shot, and a ramp down after it.

    Returns the steps, (shot, time, axis), which start and end with a zero, and how many of them
    lead from the centre of k-space to the first point. That number is the same for all shots.
    """
    steps = np.diff(shots, axis=1)
    rise, fall = _ramp(steps[:, 0], hardware), _ramp(steps[:, -1], hardware)[:, ::-1]
    prephaser = np.pad(lobe(shots[:, 0] - rise.sum(1), hardware), ((0, 0), (0, pause), (0, 0)))
    lead = prephaser.shape[1] + rise.shape[1]
    return np.concatenate([prephaser, rise, steps, fall], 1), lead


def lobe(moves: np.ndarray, hardware: Hardware) -> np.ndarray:
    """Return trapezoids of one shape, (shot, time, axis), that make (shot, axis) moves from rest.

    Each starts with a zero, and may be followed by one.
    """
    distance, top, bend = _largest(moves, hardware), hardware.max_step, hardware.max_bend
    if distance == 0:
        return np.zeros((len(moves), 0, moves.shape[1]))
    rise = math.ceil(min(top, math.sqrt(distance * bend)) / bend)
    area = max(rise, math.ceil(distance / min(top, rise * bend)))
    time = np.arange(area + rise)
    shape = np.minimum(np.minimum(time, time[-1] + 1 - time), rise)
    return shape[:, None] / shape.sum() * moves[:, None]


def _ramp(steps: np.ndarray, hardware: Hardware) -> np.ndarray:
    """Rise from zero to just under the given steps, unless the readout does so itself."""
    needed = math.ceil(_largest(steps, hardware) / hardware.max_bend)
    count = 1 if hardware.ends == "rest" else max(1, needed)
    return np.arange(count)[:, None] / count * steps[:, None]


def _largest(vectors: np.ndarray, hardware: Hardware) -> float:
    return float(hardware.size(torch.from_numpy(vectors)).max())
