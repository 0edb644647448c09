import math

import pytest
import torch

from kweave.calibration.delays import estimate_delays
from kweave.errors import InputError
from kweave.sampling.trajectories import radial, spiral

SHAPE = (33, 40)


def scan(delays, degrees=111.246, offset=0.0):
    """Samples of tilted Gaussians, from their continuous transforms."""
    angle = math.radians(degrees) * torch.arange(150, dtype=torch.float64)
    n = torch.stack([angle.sin(), angle.cos()], -1)
    stated = (torch.arange(80) - 40 + offset)[:, None] * n[:, None] * math.pi / 40
    yy, xx, yx = delays
    k = stated + (n @ n.new_tensor([[yy, yx], [yx, xx]]))[:, None] * math.pi / 40
    blobs = torch.exp(-8 * (k[..., 0] + k[..., 1]) ** 2 - 2 * k[..., 0] ** 2)
    places = k.new_tensor([[3, -6], [-5, 4], [1, 8]])
    parts = blobs[..., None] * torch.exp(-1j * k @ (places.T + 0j))
    samples = (parts @ torch.randn(3, 4, dtype=torch.complex128)).movedim(-1, 0)
    return samples + 0.01 * torch.randn_like(samples), stated


@pytest.mark.parametrize(
    ("delays", "degrees", "offset"),
    [((0.9, 0.2, -0.2), 111.246, 0), ((-1.6, -1.1, 0.1), 137.508, 0), ((0, 0, 0), 111.246, 0.5)],
)
def test_delays_are_found(delays, degrees, offset):
    found = estimate_delays(*scan(delays, degrees, offset), SHAPE)
    assert found.tolist() == pytest.approx(delays, abs=0.03)


@pytest.mark.parametrize(
    ("pattern", "cause"), [(radial(SHAPE), "opposite"), (spiral(SHAPE), "straight")]
)
def test_scans_that_cannot_tell_are_refused(pattern, cause):
    samples = torch.ones(1, *pattern.trajectory.shape[:2], dtype=torch.complex64)
    with pytest.raises(InputError, match=cause):
        estimate_delays(samples, pattern.trajectory, SHAPE)
