import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from oracles import centred_fft, check_operator, randn, random_trajectory, relative_error
from scipy.interpolate import BSpline

from kweave.operators import Coils
from kweave.operators.basis import (
    BandedConvolution,
    Basis,
    BasisFFT,
    BasisFrames,
    BasisNUFFT,
    b_splines,
)
from kweave.operators.coils import CoilSets
from kweave.operators.fourier.frames import FramedNUFFT
from kweave.operators.fourier.stacked import Stacked

SHAPE = (5, 6)


@given(st.integers(12, 40), st.floats(1, 4), st.integers(1, 5), st.floats(-0.5, 0.5))
def test_splines_are_scipys_and_sum_to_one(frames, spacing, order, offset):
    matrix = b_splines(frames, spacing, order, offset)
    assert torch.allclose(matrix.sum(1), torch.ones(frames).double())
    bump = BSpline.basis_element(np.arange(order + 2) - (order + 1) / 2, extrapolate=False)
    for j in range(1, matrix.shape[1] - 1):
        expected = bump((np.arange(frames) + 0.5 - offset) / spacing - j - 0.5)
        assert np.allclose(matrix[:, j], np.nan_to_num(expected))


def test_order_zero_gives_rectangles():
    assert torch.equal(b_splines(6, 3, 0), torch.eye(2).repeat_interleave(3, 0).double())
    assert torch.equal(b_splines(5, 1, 0), torch.eye(5).double())


def test_basis_and_its_projection():
    basis, x = Basis(b_splines(10, 3, 2), SHAPE), randn(3, *SHAPE)
    check_operator(basis)
    assert relative_error(basis(x), torch.einsum("fj,jyx->fyx", basis.matrix + 0j, x)) < 1e-12
    assert relative_error(basis.project(basis(x)), x) < 1e-12


@pytest.mark.parametrize("shape", [SHAPE, (3, 4, 5)])
@pytest.mark.parametrize("order", [0, 2, 3])
def test_cartesian_sampling_equals_that_of_every_frame(shape, order):
    matrix, x = b_splines(11, 2.5, order), randn(4, *shape)
    weights = (torch.rand(11, *shape).double() - 0.6).relu()
    sampling = BasisFFT(matrix, weights)
    expected = weights.numpy() * centred_fft(np.tensordot(matrix, x, 1), len(shape))
    assert relative_error(sampling.unpack(sampling(x)), expected) < 1e-12
    assert isinstance(sampling.gram, BandedConvolution) and len(sampling.gram.bands) == order + 1
    check_operator(sampling)
    check_operator(sampling.gram)
    check_operator(sampling @ Coils(randn(2, *shape), x.shape))


def test_shots_equal_those_of_every_frame():
    matrix, x, weights = b_splines(9, 3, 2), randn(3, *SHAPE), torch.rand(12, 1).double()
    frames = FramedNUFFT(SHAPE, random_trajectory(12, 7, 2), (9,), torch.randint(9, (12,)))
    sampling = BasisNUFFT(matrix, frames, weights)
    assert relative_error(sampling(x), weights * frames(Basis(matrix, SHAPE)(x))) < 1e-7
    check_operator(sampling)


def test_a_complex_basis_is_its_matrix():
    matrix = randn(7, 3)
    check_operator(basis := Basis(matrix, SHAPE))
    x = randn(3, *SHAPE)
    assert relative_error(basis(x), torch.einsum("tk,kyx->tyx", matrix, x)) < 1e-12
    assert relative_error(basis.project(basis(x)), x) < 1e-12


def test_functions_of_either_sign_and_with_gaps_are_sampled_exactly():
    matrix = torch.tensor([[1, 0, -1], [0, -2, 0], [-1, 0, 0], [0, 0, 3.0]]).double()
    mask, x = torch.rand(4, *SHAPE) < 0.6, randn(3, *SHAPE)
    check_operator(sampling := BasisFFT(matrix, mask))
    expected = centred_fft(np.tensordot(matrix, x, 1), 2)[mask]
    assert relative_error(sampling(x), expected) < 1e-12


@pytest.mark.parametrize("depth", [None, 3])
def test_the_gram_form_of_states_and_stacks_forms_no_frames(depth):
    owners = torch.tensor([0, 1, 1, 2, 4, 5, 5, 7])
    frames = FramedNUFFT(SHAPE, random_trajectory(8, 9, 2), (2, 4), owners, 1e-10)
    if depth:
        heights = 2 * torch.pi * (torch.arange(depth) - 1).double() / depth
        frames = Stacked(frames, depth, heights, (8 * depth, 9))
    sampling = BasisFrames(torch.randn(4, 3).double(), frames, frames.shape)
    assert isinstance(sampling.gram, BandedConvolution)
    check_operator(sampling)


def test_sets_of_maps_have_an_adjoint():
    check_operator(CoilSets(randn(3, 2, *SHAPE), (2, 4, *SHAPE)))
