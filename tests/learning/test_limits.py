from dataclasses import replace

import cvxpy as cp
import numpy as np
import pytest
import torch

from kweave.learning.limits import ControlLimits, Limits
from kweave.learning.spirals import LAYOUTS, Spiral, best_spiral
from kweave.learning.splines import Spline
from kweave.learning.training import SplineShots, rotations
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


@pytest.mark.parametrize("in_out", [False, True])
def test_hand_designs_of_a_volume_lie_on_their_surfaces(in_out):
    limits = Limits(Hardware(ends="free"), torch.full((3,), 60.0).double(), planes=24)
    found = {k: Spiral(0.9, 1, 1, in_out, k).shots(limits, 10, 200) for k in LAYOUTS}
    for shots in found.values():
        assert limits.hardware.allows(limits.per_meter(shots))
        assert float(shots.norm(dim=-1).max()) == pytest.approx(0.9 * np.pi, 0.05)
    heights = found["stack"][..., 0] * 24 / (2 * np.pi)
    assert (heights - heights[:, :1].round()).abs().max() < 1e-3
    cosines = (found["cones"][..., 0] / found["cones"].norm(dim=-1))[:, -40:]
    assert cosines.std(1).max() < 0.02 < cosines.std(0).min()
    assert torch.linalg.svdvals(found["spokes"])[:, 1].max() < 1e-6
    assert torch.linalg.svdvals(found["planes"])[:, 2].max() < 1e-6


def test_a_falloff_widens_the_outer_turns():
    limits = Limits(Hardware(ends="free"), torch.full((2,), 200.0).double())
    shot = torch.view_as_complex(Spiral(1, 1, falloff=3).shots(limits, 1, 2000))[0].numpy()
    angle = np.interp(np.pi * np.array([0.1, 0.3, 0.9, 0.98]), abs(shot), np.unwrap(np.angle(shot)))
    inner, outer = (angle[1] - angle[0]) / 0.2, (angle[3] - angle[2]) / 0.08
    assert inner / outer == pytest.approx(1 + 2 * 0.64 / 0.7, 0.03)


def test_rotated_shots_stay_copies_of_one():
    limits = Limits(Hardware(ends="free"), torch.full((2,), 60.0).double())
    start = Spiral().shots(limits, 3, 90)
    shots = SplineShots(start, Spline(90, 12), limits, turns=rotations(start, limits))
    shots.control.data += 0.1 * torch.randn_like(shots.control)
    curves = torch.view_as_complex(shots().detach())
    assert torch.allclose(curves[1:], curves[:-1] * np.exp(2j * np.pi / 3), atol=1e-3)
    assert rotations(torch.randn(3, 90, 2), limits) is None
    assert rotations(start, replace(limits, edge=torch.tensor([60.0, 70.0]))) is None
