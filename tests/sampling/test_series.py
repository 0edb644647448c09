import numpy as np
import pytest
import torch
from scipy.spatial import KDTree

from kweave.errors import InputError
from kweave.operators.grid import Grid
from kweave.sampling.gating import soft_weights
from kweave.sampling.series import subframes
from kweave.sampling.views import stars


def test_a_group_of_subframes_covers_the_centre_once_and_spreads_the_rest():
    rng = np.random.default_rng(0)
    pattern = subframes(Grid.of((45, 62), t=7), rng, acceleration=15, calibration=8)
    masks = pattern.mask.numpy()
    assert masks.shape == (7, 45, 62) and set(masks.sum((1, 2))) == {186}
    first, second = masks[:6].reshape(2, 3, 45, 62).sum(1)
    assert first.max() == 1 and first[18:26, 27:35].all() and (first != second).any()

    def spacing(points):
        return KDTree(points).query(points, [2])[0].mean()

    at_random = rng.permutation(np.argwhere(first))[:186]
    assert spacing(np.argwhere(masks[0])) > 1.1 * spacing(at_random)


def test_a_volume_keeps_whole_readouts():
    mask = subframes(Grid.of((9, 8, 5), t=3), np.random.default_rng(0), acceleration=6).mask
    assert torch.equal(mask.any(-1), mask.all(-1))


def test_spokes_keep_turning_from_frame_to_frame():
    pattern = stars((9, 8), Grid.of((9, 8), t=3), shots=6, angle=137.5)
    ends = pattern.trajectory[:, -1]
    assert np.allclose(torch.atan2(*ends.T).rad2deg().diff() % 360, 137.5)
    assert pattern.frame_of_shot.tolist() == [0, 0, 1, 1, 2, 2]
    with pytest.raises(InputError, match="each of 3 frames"):
        stars((9, 8), Grid.of((9, 8), t=3), shots=2)


def test_subframes_need_a_series():
    with pytest.raises(InputError, match="needs a series"):
        subframes(Grid.of((9, 8)), np.random.default_rng(0), acceleration=6)


def test_soft_weights_follow_the_thesis():
    weights = soft_weights(torch.tensor([0, 2, -11, 20.0]))
    assert np.allclose(weights, [1, 1, np.exp(-3 / 20 * 9), np.exp(-3 / 20 * 18)])
