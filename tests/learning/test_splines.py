import math

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.interpolate import BSpline

from kweave.learning.limits import ControlLimits, Limits
from kweave.learning.splines import Spline, fitting_spline
from kweave.sampling.trajectories import radial, spiral
from kweave.waveforms import Hardware


def test_basis_is_scipys():
    expected = BSpline.design_matrix(np.linspace(0, 5, 37), np.arange(-2.0, 8), 2).toarray()
    np.testing.assert_allclose(Spline(37, 7).basis, expected, atol=1e-14)


def test_spokes_need_few_kernels_and_spirals_get_more():
    spokes, leaves = radial((64, 64)).samples, spiral((64, 64), shots=2, samples=300).samples
    assert fitting_spline(spokes, 1e-9).kernels == 8
    assert fitting_spline(leaves, 0.02).misfit(leaves) < 0.02 < Spline(300, 9).misfit(leaves)


@given(
    st.integers(3, 12),
    st.integers(12, 90),
    st.sampled_from(["rest", "free"]),
    st.sampled_from(["euclidean", "per_axis"]),
)
def test_a_playable_polygon_gives_a_playable_curve(kernels, samples, ends, norm):
    limits = Limits(Hardware(ends=ends, norm=norm), torch.tensor([90.0, 140.0]).double())
    spline = Spline(samples, kernels, ends == "rest")
    polygon = ControlLimits(limits, spline, torch.zeros(2, samples, 2))
    curve = spline(polygon.project(3 * torch.randn(2, kernels, 2).double()))
    assert limits.hardware.load(limits.per_meter(curve)) <= 1 + 1e-9
    assert curve.abs().max() <= math.pi * (1 + 1e-12)


def test_penalties_are_the_excess_in_radians():
    hardware, edge = Hardware(gmax=10, smax=100, ends="free"), 250.0
    corner = torch.tensor([[[0.0, 0.0], [0.03, 0.04], [0.03, 0.04]]]).double()
    gradient, slew = Limits(hardware, torch.tensor([edge, edge])).excess(corner)
    assert gradient == pytest.approx(0.05 - 42.576e6 * 0.01 * 4e-6 * math.pi / edge)
    assert slew == pytest.approx(0.05 - 42.576e6 * 100 * 4e-6**2 * math.pi / edge)
