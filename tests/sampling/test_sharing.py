import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from oracles import centred_fft, randn, relative_error

from kweave.errors import InputError
from kweave.operators import FFT, Coils
from kweave.phantoms.geometry import coordinates
from kweave.phantoms.physics import birdcage
from kweave.sampling.sharing import Sharing
from kweave.sampling.trajectories import radial


@given(st.integers(0, 999), st.integers(2, 7))
def test_nearest_takes_the_closest_frame_and_averages_ties(seed, frames):
    torch.manual_seed(seed)
    mask = torch.rand(frames, 3, 5) < 0.3
    y = randn(2, frames, 3, 5) * mask
    expected = np.zeros(y.shape, complex)
    for t, i, j in np.ndindex(mask.shape):
        if (have := np.flatnonzero(mask[:, i, j])).size:
            nearest = have[abs(have - t) == abs(have - t).min()]
            expected[:, t, i, j] = y[:, nearest, i, j].mean(1)
    assert np.allclose(centred_fft(Sharing(FFT((3, 5), mask))(y).numpy(), 2), expected)


def test_a_state_borrows_from_another_only_what_it_never_measured():
    mask = torch.zeros(2, 3, 1, 2, dtype=torch.bool)
    mask[0, 0] = mask[1, 2, 0, 0] = True
    y = randn(*mask.shape) * mask
    shared = centred_fft(Sharing(FFT((1, 2), mask))(y).numpy(), 2)
    assert np.allclose(shared[1, 0, 0], [y[1, 2, 0, 0], y[0, 0, 0, 1]])


def test_keyhole_renews_only_the_centre():
    y = randn(3, 7, 8)
    fourier = FFT((7, 8), torch.ones(3, 7, 8, dtype=torch.bool))
    expected = y[:1].repeat(3, 1, 1)
    expected[:, 2:5, 3:6] = y[:, 2:5, 3:6]
    shared = Sharing(fourier, method="keyhole", keyhole=3)(y)
    assert relative_error(centred_fft(shared.numpy(), 2), expected) < 1e-12
    with pytest.raises(InputError, match="kwic needs shots"):
        Sharing(fourier, method="kwic")(y)


def test_kwic_follows_the_contrast_with_fewer_streaks_than_gridding():
    shape = (41, 44)
    y, x = coordinates(shape)
    truth = torch.linspace(1, 2, 12)[:, None, None] * torch.sigmoid(40 * (0.4 - y**2 - x**2)) + 0j
    fourier = radial(shape, shots=96, order="golden").framed((12,)).fourier()
    coils = Coils(birdcage(shape, 3), truth.shape)
    data = fourier(coils(truth))
    gridded = coils.adjoint(fourier.adjoint(fourier.density * data))
    error = relative_error(Sharing(fourier, coils.maps)(data), truth)
    assert error < min(0.08, relative_error(gridded, truth) / 3)
