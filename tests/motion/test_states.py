import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from kweave.errors import InputError
from kweave.motion.states import breathing_states, neighbour_pairs, one_state_a_frame

PHASE = np.linspace(0, 10 * np.pi, 1000, endpoint=False)


@pytest.mark.parametrize("count", [4, 6])
def test_states_go_round_the_cycle_despite_noise(count):
    trace = -np.cos(PHASE) + np.random.default_rng(0).normal(0, 0.004, 1000)
    states = breathing_states(trace, count)
    assert (np.sin(PHASE)[(states > 0) & (states < count // 2)] > 0).all()
    assert (np.sin(PHASE)[states > count // 2] < 0).all()
    assert trace[states == 0].max() < trace[states == 1].min() < trace[states == count // 2].min()


@given(st.integers(2, 7), st.integers(0, 99))
def test_counted_states_are_equally_full_and_ordered(count, seed):
    trace = np.random.default_rng(seed).exponential(size=420)
    states = breathing_states(trace, count, direction=False, spacing="count")
    assert np.ptp(np.bincount(states)) <= 1
    assert (np.diff(states[trace.argsort()]) >= 0).all()


def test_whole_frames_leave_no_state_unseen():
    states = np.array([0, 0, 0, 1, 0, 1, 2, 2, 1])
    assert one_state_a_frame(states, np.arange(9) // 3).tolist() == [0, 0, 0, 1, 1, 1, 2, 2, 2]


def test_an_odd_cycle_is_refused():
    with pytest.raises(InputError, match="even"):
        breathing_states(np.cos(PHASE), 5)


def test_neighbours_come_in_both_directions():
    assert set(neighbour_pairs(3, cycle=False)) == {(0, 1), (1, 0), (1, 2), (2, 1)}
    assert set(neighbour_pairs(4, cycle=True)) - set(neighbour_pairs(4, False)) == {(0, 3), (3, 0)}
