import numpy as np
import pytest
import pywt
import torch
from oracles import check_operator, randn, relative_error

from kweave.operators.masks import Pixels, Support
from kweave.operators.wavelets import UndecimatedHaar


def test_masks_are_operators():
    mask = torch.rand(5, 7) < 0.5
    check_operator(Support(mask))
    check_operator(Pixels(mask))


def test_a_missing_pixel_takes_the_nearest_sample():
    y = torch.tensor([[0, 1j, 0, 0, 0, 0, 2]])
    assert Pixels(y != 0).nearest(torch.stack([y, -y]))[1].tolist() == [[-1j] * 4 + [-2] * 3]


@pytest.mark.parametrize(("shape", "levels"), [((5, 7), 1), ((9, 6), 3), ((3, 4, 5), 2)])
def test_undecimated_haar_is_an_operator(shape, levels):
    check_operator(UndecimatedHaar(shape, levels))


def test_undecimated_haar_has_the_bands_of_pywavelets():
    x = randn(8, 12)
    _, *levels = pywt.swtn(x.numpy(), "haar", 2, trim_approx=True, norm=True)
    expected = np.stack([level[band] for level in levels[::-1] for band in ("ad", "da", "dd")])
    assert relative_error(UndecimatedHaar((8, 12), 2)(x), expected) < 1e-12
