"""Sorting a breathing trace into states (Le 2017, section 6.4.1.2)."""

from typing import Literal

import numpy as np

from kweave.errors import InputError

Spacing = Literal["amplitude", "count"]


def is_cycle(count: int, direction: bool) -> bool:
    """Tell whether the states go round the breath, so that the last one borders the first."""
    return direction and count > 2


def breathing_states(
    trace: np.ndarray, count: int, direction: bool = True, spacing: Spacing = "amplitude"
) -> np.ndarray:
    """Return the state of each value of a trace that rises on breathing in. State 0 is exhaled.

    With `direction`, each level between the two extremes is split into breathing in and breathing
    out, and the states run round the cycle. The levels are equally wide, or by ``spacing=count``
    give each state about as many values.
    """
    if not is_cycle(count, direction):
        shares = np.ones(count)
    elif count % 2:
        raise InputError(
            f"{count} states cannot tell breathing in from breathing out: choose an even "
            "binning.states, or set binning.direction=false."
        )
    else:
        shares = np.array([1, *[2] * (count // 2 - 1), 1])
    if spacing == "count":
        edges = np.quantile(trace, shares.cumsum()[:-1] / count)
    else:  # one deep breath must not claim a state of its own
        low, high = np.quantile(trace, [0.02, 0.95])
        edges = np.linspace(low, high, len(shares) + 1)[1:-1]
    level = np.searchsorted(edges, trace)
    if len(shares) == count:
        return level
    return np.where(_rising(trace, level), level, count - level) % count


def one_state_a_frame(states: np.ndarray, frame: np.ndarray) -> np.ndarray:
    """Give all views of a frame the state at its middle.

    A state that would go unseen takes the frame that spent longest in it, of those that can be
    spared.
    """
    frames = np.arange(frame[-1] + 1)
    chosen = states[(np.searchsorted(frame, frames) + np.searchsorted(frame, frames, "right")) // 2]
    for state in np.setdiff1d(states, chosen):
        if (spare := np.bincount(chosen)[chosen] > 1).any():
            chosen[np.argmax(spare * (1 + np.bincount(frame, states == state)))] = state
    return chosen[frame]


def neighbour_pairs(count: int, cycle: bool) -> list[tuple[int, int]]:
    """Return each (target, source) of neighbouring states, in both directions."""
    links = [(state, (state + 1) % count) for state in range(count - (not cycle))]
    return [pair for link in links for pair in (link, link[::-1])]


def _rising(trace: np.ndarray, level: np.ndarray) -> np.ndarray:
    """Judge each stay in a level by the levels around it, which noise disturbs less than a slope.

    A stay that ends where it began is split at its turning point.
    """
    rising = np.zeros(len(trace), bool)
    for stay in np.split(np.arange(len(trace)), np.flatnonzero(np.diff(level)) + 1):
        before, here, after = level[
            [max(stay[0] - 1, 0), stay[0], min(stay[-1] + 1, len(level) - 1)]
        ]
        if before != after:
            rising[stay] = after > before
        elif before < here:
            rising[stay] = stay <= stay[trace[stay].argmax()]
        else:
            rising[stay] = stay > stay[trace[stay].argmin()]
    return rising
