"""Keeping a whole sequence under the nerve limit, by changing its readouts as little as needed."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from kweave.errors import SolverError
from kweave.waveforms.hardware import Hardware
from kweave.waveforms.projection import Projector

#: Maps (shot, readout, axis) and a pause before each readout to the nerve model's response during
#: the readouts, with every gradient played: (shot, readout, 3). 2D shots use the last two axes.
Response = Callable[[np.ndarray, float], np.ndarray]
# Shares of the limit: what is left for the rounding of a file, and what is not worth a pause.
_ROUNDING, _NEGLIGIBLE = 2e-5, 3e-3
# After these rounds, the reserve only grows.
_FREE_ROUNDS = 3
_PAUSES = (0.0, 2.5e-4, 5e-4, 1e-3, 1.5e-3, 2e-3, 3e-3, 4e-3)


def project_in_sequence(
    curves: np.ndarray,
    projector: Projector,
    response: Response,
    pause: float | None,
    done: Callable[[], object],
) -> tuple[np.ndarray, float]:
    """Project each curve, leaving room for what the gradients before it add to the stimulation.

    That part depends on the result, so it is measured, taken off the limit, and measured again.
    The first rounds count little more than the share that points along the readout's own
    stimulation, and later ones all of it. Returns the shots and the `pause`, which is chosen if it
    is None. `done` is a sign of progress.
    """
    hardware = projector.hardware
    first, shots = replace(projector, hardware=hardware.without_nerves()), np.empty_like(curves)
    for index, curve in enumerate(curves):
        shots[index] = first(curve)
        if hardware.nerves is None:
            done()
    projector.iterations = max(projector.iterations, first.iterations)
    if hardware.nerves is None:
        return shots, pause or 0.0
    pause = _recovery(shots, hardware, response) if pause is None else pause
    reserve, ndim, limit = np.zeros(curves.shape[:2]), curves.shape[-1], hardware.nerve_limit
    changed = np.zeros(len(curves), bool)
    for attempt in range(_FREE_ROUNDS + 8):
        whole, own = response(shots, pause), _own(shots, hardware)
        load = np.maximum(_size(whole), _size(own)).max(1) / limit
        may_relax = attempt < _FREE_ROUNDS
        again = (load > 1 - _ROUNDING) | (may_relax & changed & (load < 1 - 2 * _NEGLIGIBLE))
        if not again.any():
            return shots, pause
        others, caution = whole - own, 0.05 * 2 ** max(attempt + 1 - _FREE_ROUNDS, 0)
        across = np.sqrt((limit**2 - _size(others[..., :-ndim]) ** 2).clip(0))
        worst = _size(others[..., -ndim:]) + limit - across
        along = _size(limit * own / (_size(own)[..., None] + 1e-12) + others) - limit
        need = np.minimum(along + caution * (worst + 0.02), worst * (1 + caution))
        reserve = (need / limit + 2 * _ROUNDING).clip(2 * _ROUNDING if may_relax else reserve, 0.95)
        for index in np.flatnonzero(again).tolist():
            shots[index] = projector(curves[index], reserve[index])
            if not changed[index]:
                changed[index] = True
                done()
    raise SolverError(
        "the gradients before the readout leave it no room under the nerve limit. Lower "
        "hardware.ramp_slew, or raise sequence.recovery."
    )


def _recovery(shots: np.ndarray, hardware: Hardware, response: Response) -> float:
    """Return the shortest pause after which the prephaser hardly narrows the readout's room."""
    own, limit = _own(shots, hardware), hardware.nerve_limit
    surplus = own * (1 - limit / _size(own).clip(limit))[..., None]

    def peak(pause: float) -> float:
        return float(_size(response(shots, pause) - surplus).max())

    enough = max(limit, peak(_PAUSES[-1])) + _NEGLIGIBLE * limit
    return next(pause for pause in _PAUSES if peak(pause) <= enough)


def _own(shots: np.ndarray, hardware: Hardware) -> np.ndarray:
    """Return the response to the readouts alone, in the shape of a `Response`."""
    assert hardware.nerves is not None
    ends = (0, 0) if hardware.ends == "rest" else (1, 1)
    slew = np.pad(hardware.slew(shots).numpy(), ((0, 0), ends, (3 - shots.shape[-1], 0)))
    return hardware.nerves.response(slew, hardware.dt)


def _size(vectors: np.ndarray) -> np.ndarray:
    size: np.ndarray = np.linalg.norm(vectors, axis=-1)
    return size
