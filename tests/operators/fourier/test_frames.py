import numpy as np
import pytest
import torch
from oracles import check_operator, dft_matrix, randn, random_trajectory, relative_error

from kweave.errors import InputError
from kweave.operators import Coils, Convolution, Diagonal
from kweave.sampling import Pattern

SHAPE, OWNERS = (5, 6), torch.tensor([4, 0, 4, 1, 4, 5, 0])


def framed():
    return Pattern(SHAPE, trajectory=random_trajectory(7, 9, 2)).framed((2, 3), OWNERS)


def test_each_shot_sees_its_own_frame():
    pattern, x = framed(), randn(2, 3, *SHAPE)
    expected = [
        dft_matrix(SHAPE, shot) @ x.reshape(6, -1)[frame]
        for shot, frame in zip(pattern.samples, OWNERS, strict=True)
    ]
    assert relative_error(pattern.fourier()(x), torch.stack(expected)) < 1e-7
    assert pattern.acceleration == pytest.approx(180 / 63)


def test_gram_is_one_convolution_through_weights_and_coils():
    fourier = framed().fourier()
    weights = Diagonal(torch.rand(7, 1, dtype=torch.float64), (7, 9))
    A = weights @ fourier @ Coils(randn(3, *SHAPE), fourier.in_shape)
    assert isinstance(A.gram, Convolution)
    check_operator(fourier)
    check_operator(A)


def test_shots_are_dealt_out_in_order():
    assert np.array_equal(framed().framed((3,)).frame_of_shot, [0, 0, 0, 1, 1, 2, 2])
    with pytest.raises(InputError, match="between 0 and 3"):
        framed().framed((4,), OWNERS).fourier()
