import cvxpy as cp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from oracles import nerve_matrix

from kweave.errors import InputError, SolverError
from kweave.waveforms import Constraints, Hardware, project

MR750 = {"gmax": 50, "smax": 200, "chronaxie": 334e-6, "rheobase": 23.4, "coil_length": 0.333}
DT = 2e-5


def slew(k, ends, stack=np.vstack):
    steps, zero = k[1:] - k[:-1], np.zeros((1, k.shape[1]))
    steps = stack([zero, steps, zero]) if ends == "rest" else steps
    return (steps[1:] - steps[:-1]) / (42.576e6 * DT**2)


@pytest.mark.parametrize(
    ("ndim", "norm", "ends", "pinned"),
    [
        (2, "euclidean", "rest", False),
        (3, "euclidean", "free", True),
        (2, "per_axis", "rest", True),
    ],
)
def test_the_projection_matches_a_conic_solver(ndim, norm, ends, pinned):
    hardware = Hardware(**MR750, dt=DT, norm=norm, ends=ends)
    time = np.linspace(0, 1, 71)[:, None]
    curve = 260 * time * np.sin(11 * time + np.arange(ndim))
    constraints = Constraints(start="centre", moments=(1,)) if pinned else None
    found = project(curve, hardware, constraints, bound=200).numpy()

    k, order = cp.Variable(curve.shape), 2 if norm == "euclidean" else "inf"
    rates = slew(k, ends, cp.vstack)
    nerves = nerve_matrix(rates.shape[0], DT)
    limits = [
        cp.norm(cp.diff(k), order, axis=1) <= 42.576e3 * 50 * DT,
        cp.norm(rates, order, axis=1) <= 200,
        cp.norm(nerves @ rates, 2, axis=1) <= 0.8,
        cp.abs(k) <= 200,
    ]
    limits += [k[0] == 0, (np.arange(70) + 0.5) @ cp.diff(k) == 0] if pinned else []
    nearest = cp.Problem(cp.Minimize(cp.norm(k - curve, "fro")), limits).solve(cp.CLARABEL)
    assert np.linalg.norm(found - curve) == pytest.approx(nearest, rel=1e-3)
    peak = np.linalg.norm(nerves @ slew(found, ends), axis=1).max()
    assert 0.799 < peak <= 0.8 and hardware.stimulation(found) == pytest.approx(peak)
    with pytest.raises(SolverError, match="of the nerve threshold"):
        hardware.check(project(curve, hardware.without_nerves(), constraints))


@given(seed=st.integers(0, 999), dt=st.sampled_from([4e-6, 1e-5, 1e-4]))
def test_a_safe_slew_rate_never_passes_the_limit_whatever_came_before(seed, dt):
    nerves, rng = Hardware(**MR750).nerves, np.random.default_rng(seed)
    before = rng.normal(size=(10, 3)).repeat(20, 0)
    before *= 0.8 / np.linalg.norm(nerves.response(before, dt), axis=1).max()
    push = nerves.response(before, dt)[-1]
    after = np.tile(nerves.safe_slew * push / np.linalg.norm(push), (200, 1))
    whole = nerve_matrix(400, dt) @ np.vstack([before, after])
    assert np.linalg.norm(whole, axis=1).max() <= 0.8 + 1e-12


def test_half_a_nerve_model_is_refused():
    with pytest.raises(InputError, match="all three"):
        Hardware(chronaxie=334e-6)
