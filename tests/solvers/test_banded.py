import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from oracles import randn, relative_error

from kweave.errors import InputError
from kweave.solvers.banded import BandedSolver


def dense_solve(bands, b, axis):
    bands = np.stack([np.moveaxis(np.broadcast_to(band, b.shape), axis, -1) for band in bands])
    n = b.shape[axis]
    H = np.zeros((*bands.shape[1:], n))
    for k, band in enumerate(bands):
        for i in range(n - k):
            H[..., i, i + k] = H[..., i + k, i] = band[..., i]
    return np.moveaxis(np.linalg.solve(H, np.moveaxis(b, axis, -1)[..., None])[..., 0], -1, axis)


@given(
    shape=st.lists(st.integers(1, 7), min_size=1, max_size=3),
    bandwidth=st.integers(0, 3),
    batch=st.sampled_from([(), (2,), (2, 3)]),
    data=st.data(),
)
def test_both_forms_match_a_dense_solve(shape, bandwidth, batch, data):
    axis = data.draw(st.integers(-len(shape), -1))
    varying = [
        n if k == axis or data.draw(st.booleans()) else 1 for k, n in enumerate(shape, -len(shape))
    ]
    bands = 2 * torch.rand(1 + bandwidth, *varying, dtype=torch.float64) - 1
    bands[0] += 2 * bandwidth + 2
    b = randn(*batch, *shape)
    kept, solve = b.clone(), BandedSolver(bands, axis)
    expected = dense_solve(bands.numpy(), b.numpy(), axis)
    assert relative_error(solve(b), expected) < 1e-12
    assert relative_error(solve.batched(b), expected) < 1e-12
    assert torch.equal(b, kept)


def test_an_indefinite_system_is_refused():
    with pytest.raises(InputError, match="positive definite"):
        BandedSolver(torch.tensor([[1.0, 1.0], [2.0, 0.0]]), -1)
