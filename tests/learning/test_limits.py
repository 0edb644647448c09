import cvxpy as cp
import numpy as np
import pytest
import torch

from kweave.learning.limits import ControlLimits, Limits
from kweave.learning.spirals import Spiral, best_spiral
from kweave.learning.splines import Spline
from kweave.waveforms import Constraints, Hardware


def test_control_points_are_projected_in_a_metric_as_by_a_conic_solver():
    constraints, rng = Constraints(echo_time=2e-4, moments=(1,)), np.random.default_rng(0)
    limits = Limits(Hardware(ends="free"), torch.full((2,), np.pi * 100).double(), constraints)
    spline, given, weights = Spline(121, 12), rng.normal(size=(12, 2)), rng.lognormal(0, 2, 12)
    projection = ControlLimits(limits, spline, torch.zeros(1, 121, 2))
    found = projection.project(torch.tensor(given)[None], weights=torch.tensor(weights)[None])[0]

    c, dt = cp.Variable((12, 2)), 4e-6 * spline.spacing
    k = spline.basis.numpy() @ c
    within = [
        100 * cp.norm(cp.diff(c), axis=1) <= 42.576e3 * 40 * dt,
        100 * cp.norm(cp.diff(c, 2), axis=1) <= 42.576e6 * 150 * dt**2,
        k[50] == 0,
        (np.arange(120) + 0.5) @ cp.diff(k) == 0,
    ]
    cp.Problem(cp.Minimize(weights @ cp.sum((c - given) ** 2, 1)), within).solve(cp.CLARABEL)
    np.testing.assert_allclose(found, c.value, atol=1e-3)


@pytest.mark.parametrize("ndim", [2, 3])
def test_a_spiral_has_its_reach_and_uses_the_slew_rate(ndim):
    limits = Limits(Hardware(ends="free"), torch.full((ndim,), 290.0).double())
    shots = Spiral(reach=0.6).shots(limits, 5, 600)
    k = limits.per_meter(shots)
    assert limits.hardware.allows(k) and limits.hardware.slew(k).norm(dim=-1).median() > 140
    np.testing.assert_allclose(shots[:, -1].norm(dim=-1), 0.6 * np.pi, rtol=0.02)
    assert torch.linalg.matrix_rank(shots.flatten(0, 1), atol=1) == ndim


def test_the_search_finds_the_top_of_a_tilted_hill():
    def score(s):
        return -((s.reach - 0.4) ** 2) - (s.power - 5 * s.reach) ** 2 / 100 - (s.pace - 0.6) ** 2

    assert best_spiral(score) == Spiral(0.4, 2.0, 0.6)
