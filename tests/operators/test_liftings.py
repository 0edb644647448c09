import itertools

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from oracles import randn, relative_error

from kweave.errors import InputError
from kweave.operators import lifted_products
from kweave.operators.grid import Grid
from kweave.operators.lifted_products import LiftedProducts
from kweave.operators.liftings import CMatrix, GMatrix, SMatrix
from kweave.operators.linalg import inner

MATRICES = [CMatrix, GMatrix, SMatrix]
GRIDS = [
    Grid.of((11, 13)),
    Grid.of((12, 10)),
    Grid.of((10, 13), c=3, t=2),
    Grid.of((10, 11, 12), c=2),
]


def from_the_paper(letter, kspace, radius):
    """Equations (5), (17) and (22), entry by entry."""
    k = {tuple(i - np.array(kspace.shape) // 2): v for i, v in np.ndenumerate(kspace)}
    span = range(-radius, radius + 1)
    disc = [(p, q) for p, q in itertools.product(span, span) if p * p + q * q <= radius**2]
    signs = (1, -1) if letter == "s" else (1,)
    centres = [
        (m, n) for m, n in k if all((s * m - p, s * n - q) in k for p, q in disc for s in signs)
    ]
    plus = np.array([[k[m - p, n - q] for p, q in disc] for m, n in centres])
    if letter == "c":
        return plus
    if letter == "g":
        g = np.array([[k[-m, -n]] for m, n in centres])
        return np.block([[-g.real, plus.real, -plus.imag], [g.imag, plus.imag, plus.real]])
    minus = np.array([[k[-m - p, -n - q] for p, q in disc] for m, n in centres])
    return np.block(
        [
            [plus.real - minus.real, -plus.imag + minus.imag],
            [plus.imag + minus.imag, plus.real + minus.real],
        ]
    )


@pytest.mark.parametrize("matrix", MATRICES)
@pytest.mark.parametrize("shape", [(11, 13), (12, 10), (11, 14)])
def test_the_matrix_is_the_papers(matrix, shape):
    kspace = randn(*shape)
    expected = from_the_paper(matrix.letter, kspace.numpy(), 2)
    assert relative_error(matrix(Grid.of(shape), 2)(kspace), expected) < 1e-14


@pytest.mark.parametrize("matrix", MATRICES)
def test_channels_add_columns_and_frames_add_rows(matrix):
    kspace = randn(3, 2, 11, 12)
    blocks = [[from_the_paper(matrix.letter, c[t].numpy(), 1) for c in kspace] for t in (0, 1)]
    found = torch.linalg.svdvals(matrix(Grid.of((11, 12), c=3, t=2), 1)(kspace))
    assert relative_error(found, np.linalg.svd(np.block(blocks), compute_uv=False)) < 1e-12


@pytest.mark.parametrize("matrix", MATRICES)
@pytest.mark.parametrize("grid", GRIDS, ids=str)
def test_the_adjoint_holds_in_the_real_inner_product(matrix, grid):
    lifting, kspace = matrix(grid, 2), randn(*grid.shape)
    lifted = lifting(kspace)
    other = torch.randn_like(lifted)
    assert lifted.shape == lifting.out_shape
    assert float(inner(lifted, other)) == pytest.approx(float(inner(kspace, lifting.H(other))))
    assert relative_error(lifting.H(lifted), lifting.counts * kspace) < 1e-14
    assert lifting.counts.max() == lifting.multiplicity
    assert (
        relative_error(lifting.gram(torch.stack([0 * kspace, kspace]))[1], lifting.H(lifted)) == 0
    )


def check_products(lifting):
    kspace = randn(*lifting.in_shape)
    tall, implicit = lifting(kspace), LiftedProducts(lifting, kspace.dtype).at(kspace)
    basis = torch.randn(lifting.columns, 3, dtype=tall.dtype)
    assert relative_error(implicit.gram(), (tall.mH @ tall).resolve_conj()) < 1e-12
    assert relative_error(implicit.project(basis), lifting.H(tall @ basis @ basis.mH)) < 1e-12


@pytest.mark.parametrize("matrix", MATRICES)
@pytest.mark.parametrize("grid", GRIDS, ids=str)
def test_products_without_the_tall_matrix_are_exact(matrix, grid, monkeypatch):
    monkeypatch.setattr(lifted_products, "_BLOCK", 2000)
    check_products(matrix(grid, 2))


@given(st.sampled_from(MATRICES), st.integers(1, 3), st.integers(14, 21), st.integers(14, 21))
def test_products_are_exact_at_any_size_and_radius(matrix, radius, height, width):
    check_products(matrix(Grid.of((height, width)), radius))


def test_a_radius_that_does_not_fit_is_refused():
    with pytest.raises(InputError, match=r"needs 14 pixels.*13 x 40"):
        SMatrix(Grid.of((13, 40)), 3)
