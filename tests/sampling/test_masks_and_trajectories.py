import math

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial import KDTree

from kweave import InputError
from kweave.sampling.masks import lines, partial_fourier, poisson
from kweave.sampling.trajectories import radial, spiral

shapes = st.lists(st.integers(16, 45), min_size=2, max_size=3).map(tuple)


@given(shapes, st.floats(1, 12), st.integers(0, 99))
def test_masks_have_the_stated_count_and_the_centre(shape, acceleration, seed):
    for make, encodes in ((poisson, shape[:2]), (lines, shape[:-1])):
        mask = make(shape, np.random.default_rng(seed), acceleration=acceleration).mask
        count = round(math.prod(encodes) / acceleration)
        assert mask.shape == shape
        assert int(mask.sum()) == count * math.prod(shape[len(encodes) :])
        assert mask[tuple(n // 2 for n in shape)]


def test_poisson_discs_keep_their_distance_and_their_calibration_region():
    rng = np.random.default_rng(0)
    uniform = poisson((90, 71), rng, acceleration=12, calibration=0, decay=0).mask
    points = uniform.nonzero().numpy()
    assert KDTree(points).query(points, 2)[0][:, 1].min() >= 2
    mask = poisson((90, 71), rng, acceleration=4, calibration=20).mask
    assert mask[35:55, 25:45].all()
    assert mask[25:35].float().mean() > 1.5 * mask[:10].float().mean()


def test_a_calibration_region_that_cannot_fit_is_refused():
    with pytest.raises(InputError, match=r"sampling\.calibration"):
        poisson((32, 32), np.random.default_rng(0), acceleration=8, calibration=24)


def test_partial_fourier_keeps_one_side():
    mask = partial_fourier((16, 5), fraction=5 / 8).mask
    assert mask[:10].all() and not mask[10:].any()


@pytest.mark.parametrize(("order", "degrees"), [("uniform", 22.5), ("golden", 111.246)])
def test_spokes_turn_by_the_stated_angle(order, degrees):
    spokes = radial((20, 17), shots=8, samples=40, order=order).trajectory
    assert (spokes[:, 20] == 0).all()
    tips = torch.view_as_complex(spokes[:, 0].flip(-1))
    assert np.allclose(np.degrees((tips[1:] / tips[:-1]).angle().numpy()), degrees, atol=1e-3)


@pytest.mark.parametrize("shape", [(32, 27), (6, 32, 27)])
def test_a_nyquist_spiral_leaves_no_gap(shape):
    points = spiral(shape, acceleration=1, shots=4, power=1).trajectory.flatten(0, 1)
    assert points.abs().max() <= math.pi
    probes = 3.8 * (torch.rand(500, 2) - 0.5)
    assert KDTree(points[:, -2:]).query(probes)[0].max() < 0.6 * 2 * math.pi / 32
