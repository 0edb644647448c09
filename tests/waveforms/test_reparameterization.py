from itertools import pairwise

import cvxpy as cp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from kweave.sampling.distances import deviation
from kweave.waveforms import Hardware
from kweave.waveforms.reparameterization import reparameterize

SPEED, ACCELERATION = 42.576e6 * 40e-3, 42.576e6 * 150


def duration(shots):
    return (shots.shape[1] - 1) * 4e-6


def from_rest_to_rest(length):
    if length < SPEED**2 / ACCELERATION:
        return 2 * np.sqrt(length / ACCELERATION)
    return length / SPEED + SPEED / ACCELERATION


@pytest.mark.parametrize(("norm", "order"), [("euclidean", 2), ("per_axis", np.inf)])
def test_a_polygon_takes_the_time_of_its_trapezoids(norm, order):
    corners = np.array([[0, 0, 0], [500, 400, -100], [450, 380, 0], [-300, 0, 90.0], [0, 0, 0]])
    lengths = np.linalg.norm(np.diff(corners, axis=0), order, axis=1)
    dense = np.concatenate([np.linspace(a, b, 37) for a, b in pairwise(corners)])
    for path in (corners, dense):
        shots = reparameterize([path], Hardware(norm=norm))
        assert duration(shots) == pytest.approx(sum(map(from_rest_to_rest, lengths)), abs=8e-6)
        assert deviation(shots[0].numpy(), corners) < 1e-6


def test_a_circle_with_free_ends_is_bound_by_its_curvature():
    angle = np.linspace(0, 6 * np.pi, 400)
    shots = reparameterize([90 * np.c_[np.cos(angle), np.sin(angle)]], Hardware(ends="free"))
    assert duration(shots) == pytest.approx(6 * np.pi * np.sqrt(90 / ACCELERATION), rel=5e-3)


@pytest.mark.parametrize(("norm", "order"), [("euclidean", 2), ("per_axis", "inf")])
def test_a_rosette_takes_the_time_that_a_convex_solver_finds(norm, order):
    def rosette(t, derivative=0):
        rates = np.array([0.58 + 1, 0.58 - 1]) * 1j
        k = np.exp(np.outer(t, rates)) @ (rates**derivative * [1, -1]) * 300 / 1j
        return np.c_[k.real, k.imag]

    nodes, width = np.linspace(0, 2 * np.pi, 801, retstep=True)
    first, second = (rosette(nodes[1:] - width / 2, n) for n in (1, 2))
    squared = cp.Variable(801)  # the squared speed of t, in 1/ms²
    middle, change = (squared[1:] + squared[:-1]) / 2, cp.diff(squared) / (2 * width)
    slew = cp.multiply(second, middle[:, None]) + cp.multiply(first, change[:, None])
    limits = [
        cp.norm(slew / (ACCELERATION * 1e-6), order, axis=1) <= 1,
        middle <= (SPEED * 1e-3 / np.linalg.norm(first, float(order), axis=1)) ** 2,
    ]
    speed = cp.hstack([0, cp.sqrt(squared[1:-1]), 0])
    time = 2 * width * cp.sum(cp.inv_pos(speed[1:] + speed[:-1]))
    ends = [squared[0] == 0, squared[-1] == 0]
    least = cp.Problem(cp.Minimize(time), limits + ends).solve(cp.CLARABEL)
    shots = reparameterize([rosette(nodes)], Hardware(norm=norm))
    assert 1e3 * duration(shots) == pytest.approx(least, rel=0.01)


@given(
    seed=st.integers(0, 9999),
    count=st.integers(2, 40),
    ndim=st.integers(2, 3),
    step=st.sampled_from([0, 1e-3, 1, 100]),
    corner=st.sampled_from([0, 20, 120]),
    norm=st.sampled_from(["euclidean", "per_axis"]),
    ends=st.sampled_from(["rest", "free"]),
)
def test_any_path_is_followed_within_the_limits(seed, count, ndim, step, corner, norm, ends):
    paths = step * np.random.default_rng(seed).normal(0.5, 1, (2, count, ndim)).cumsum(1)
    hardware = Hardware(norm=norm, ends=ends)
    shots = reparameterize(paths, hardware, corner)
    assert hardware.load(shots) <= 1 + 1e-9
    np.testing.assert_allclose(shots[:, [0, -1]], paths[:, [0, -1]], atol=1e-8)
