from itertools import islice

import cvxpy as cp
import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from kweave.errors import InputError
from kweave.waveforms import Constraints, Hardware, project
from kweave.waveforms.dual import dual_ascent
from kweave.waveforms.projection import Projector

NORMS, ENDS = ["euclidean", "per_axis"], ["rest", "free"]


def walk(count, ndim, seed=0, step=3.0):
    return step * np.random.default_rng(seed).normal(0.3, 1, (count, ndim)).cumsum(0)


def load(k, hardware):
    """The limits from their definition."""
    order = 2 if hardware.norm == "euclidean" else np.inf
    gradient = np.diff(k, axis=0) / (42.576e6 * hardware.dt)
    ends = [(1, 1), (0, 0)] if hardware.ends == "rest" else 0
    slew = np.diff(np.pad(gradient, ends), axis=0) / hardware.dt
    peaks = [np.linalg.norm(v, order, axis=1).max(initial=0) for v in (gradient, slew)]
    return max(1e3 * peaks[0] / hardware.gmax, peaks[1] / hardware.smax)


def conic(curve, hardware, extra=lambda k: []):
    k = cp.Variable(curve.shape)
    steps, zero = cp.diff(k, axis=0), np.zeros((1, curve.shape[1]))
    bends = cp.diff(cp.vstack([zero, steps, zero]) if hardware.ends == "rest" else steps, axis=0)
    order = 2 if hardware.norm == "euclidean" else "inf"
    limits = [
        cp.norm(steps, order, axis=1) <= 42.576e3 * hardware.gmax * hardware.dt,
        cp.norm(bends, order, axis=1) <= 42.576e6 * hardware.smax * hardware.dt**2,
    ]
    cp.Problem(cp.Minimize(cp.sum_squares(k - curve)), limits + extra(k)).solve(cp.CLARABEL)
    return k.value


def moment(k, order):
    time = (np.arange(k.shape[0] - 1) + 0.5) / k.shape[0]
    return time**order @ (k[1:] - k[:-1])


def assert_as_near(found, expected, curve):
    distance = np.linalg.norm(expected - curve)
    assert np.linalg.norm(found - curve) == pytest.approx(distance, rel=1e-5)
    assert np.linalg.norm(found - expected) < 2e-3 * distance


@pytest.mark.parametrize("ndim", [2, 3])
@pytest.mark.parametrize("ends", ENDS)
@pytest.mark.parametrize("norm", NORMS)
def test_it_matches_a_conic_solver(norm, ends, ndim):
    hardware, curve = Hardware(gmax=8, norm=norm, ends=ends), walk(151, ndim)
    found = project(curve, hardware).numpy()
    assert hardware.peaks(found) == pytest.approx((8, 150), rel=1e-4)
    assert load(found, hardware) <= 1 + 1e-9
    assert_as_near(found, conic(curve, hardware), curve)


@pytest.mark.parametrize("norm", NORMS)
@pytest.mark.parametrize(
    ("constraints", "residuals"),
    [
        (
            Constraints(start="centre", end=(30, -20), zero_initial_speed=True),
            lambda k: [k[0], k[-1] - np.array([30, -20]), k[1] - k[0]],
        ),
        (
            Constraints(start="input", echo_time=2e-4, moments=(1, 2, 5)),
            lambda k: [k[0] - walk(151, 2)[0], k[50], *(moment(k, m) for m in (1, 2, 5))],
        ),
        (
            Constraints(start="centre", repetition_time=2e-4, moments=(0, 1)),
            lambda k: [k[0], k[50], k[100], k[150], moment(k, 1)],
        ),
        (Constraints(moments=(0, 1)), lambda k: [moment(k, 0), moment(k, 1)]),
    ],
)
def test_affine_constraints_hold_to_rounding(constraints, residuals, norm):
    hardware, curve = Hardware(norm=norm), walk(151, 2)
    found = project(curve, hardware, constraints).numpy()
    assert np.abs(residuals(found)).max() < 1e-11
    assert load(found, hardware) <= 1 + 1e-9
    assert_as_near(found, conic(curve, hardware, lambda k: [r == 0 for r in residuals(k)]), curve)


@pytest.mark.parametrize("norm", NORMS)
def test_a_bound_keeps_the_curve_inside(norm):
    hardware, curve, edge = Hardware(norm=norm, ends="free"), walk(151, 2), np.array([40.0, 25.0])
    for given_curve in (curve, curve.clip(-edge, edge)):
        found = project(given_curve, hardware, bound=edge).numpy()
        assert (np.abs(found) <= edge).all()
        assert load(found, hardware) <= 1 + 1e-9
        expected = conic(given_curve, hardware, lambda k: [cp.abs(k) <= np.tile(edge, (151, 1))])
        assert_as_near(found, expected, given_curve)


@settings(max_examples=60)
@given(
    seed=st.integers(0, 9999),
    count=st.integers(2, 400),
    ndim=st.integers(2, 3),
    step=st.sampled_from([1e-3, 0.05, 3, 300]),
    hardware=st.builds(
        Hardware,
        gmax=st.floats(1, 300),
        smax=st.floats(5, 1000),
        dt=st.sampled_from([1e-6, 4e-6, 2e-5]),
        norm=st.sampled_from(NORMS),
        ends=st.sampled_from(ENDS),
    ),
    moments=st.sampled_from([(), (1,), (0, 1, 2)]),
    start=st.sampled_from([None, "centre"]),
    tol=st.sampled_from([1e-6, 0.1]),
)
def test_no_limit_is_ever_exceeded(seed, count, ndim, step, hardware, moments, start, tol):
    constraints = Constraints(start=start, moments=moments)
    found = project(walk(count, ndim, seed, step), hardware, constraints, tol=tol)
    assert load(found.numpy(), hardware) <= 1 + 1e-9
    assert hardware.load(found) == pytest.approx(load(found.numpy(), hardware), abs=1e-9)
    np.testing.assert_allclose(project(found, hardware, constraints), found, rtol=0, atol=1e-5)


@pytest.mark.parametrize("excess", [1e-3, 1e-5, 1e-7, 1e-9])
def test_one_point_barely_outside_moves_by_no_more(excess):
    spoke = np.linspace([0, -290 - excess], [0, 289], 512)
    found = project(spoke, Hardware(ends="free"), bound=290).numpy()
    assert found.min() >= -290
    assert np.linalg.norm(found - spoke) < 1.005 * excess + 1e-7


def test_ramps_of_thousands_of_points_converge():
    hardware, curve = Hardware(smax=10, dt=1e-6), np.linspace([0, 0], [600, 0], 4001)
    # The nearest curve accelerates as hard as it can for half of the time, then brakes.
    steps = hardware.max_bend * np.minimum(np.arange(1, 4001), np.arange(4000, 0, -1))
    found = project(5 * curve, hardware).numpy()
    assert np.ptp(found[:, 0]) == pytest.approx(steps.sum(), rel=1e-3)


def test_shots_are_independent_and_admissible_ones_are_untouched():
    shots = torch.tensor(np.stack([walk(33, 2, 1), walk(33, 2, 2, 0.01)]), requires_grad=True)
    found = project(shots, Hardware())
    assert torch.equal(found[0], project(shots[0], Hardware()))
    assert torch.equal(found[1], shots[1])


@pytest.mark.parametrize("norm", NORMS)
def test_the_dual_algorithm_reaches_the_same_curve(norm):
    hardware, curve = Hardware(gmax=3, norm=norm), walk(31, 2, step=0.5)

    def ascend(problem):
        return problem.minimizer(next(islice(dual_ascent(problem), 8000, None)))

    found = Projector(hardware, Constraints(start="centre", moments=(1,))).solve(curve, ascend)
    expected = conic(curve, hardware, lambda k: [k[0] == 0, moment(k, 1) == 0])
    np.testing.assert_allclose(found, expected, atol=2e-3)


def test_the_furthest_reachable_end_is_the_limit_of_feasibility():
    furthest = Hardware().max_bend * 50**2  # 99 steps: 1, 2, ... 50, ... 2, 1 bends long
    near, far = (Constraints(start="centre", end=(share * furthest, 0)) for share in (0.999, 1.001))
    assert Hardware().allows(project(walk(100, 2), Hardware(), near))
    with pytest.raises(InputError, match="cannot all hold"):
        project(walk(100, 2), Hardware(), far)


@pytest.mark.parametrize(
    ("constraints", "message"),
    [
        (Constraints(start=(1, 0), echo_time=0), "cannot all hold"),
        (Constraints(start="centre", end=(1, 0), moments=(0,)), "cannot all hold"),
        (Constraints(start=(30, 0)), "cannot all hold"),
        (Constraints(start=(1, 0, 0)), "3 coordinates"),
        (Constraints(echo_time=1), "after the end"),
        (Constraints(echo_time=9e-6), "try 8e-06"),
        (Constraints(repetition_time=1e-9), "not a multiple"),
    ],
)
def test_impossible_constraints_are_refused(constraints, message):
    with pytest.raises(InputError, match=message):
        project(walk(20, 2), Hardware(), constraints, bound=20)


@pytest.mark.parametrize("curve", [np.zeros(5), np.zeros((2, 9)), np.full((5, 2), np.nan)])
def test_malformed_curves_are_refused(curve):
    with pytest.raises(InputError, match="the curves"):
        project(curve, Hardware())
