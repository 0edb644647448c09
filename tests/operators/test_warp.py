import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from oracles import check_operator, randn, relative_error
from scipy import ndimage

from kweave.errors import InputError
from kweave.operators.warp import Translation, Warp, WarpedDifferences, WarpedStates


def field(*shape):
    return 2 * randn(len(shape), *shape, dtype=torch.float64)


@given(st.lists(st.integers(2, 7), min_size=1, max_size=3))
def test_a_warp_interpolates_linearly_and_has_an_exact_adjoint(shape):
    displacement, x = field(*shape), randn(*shape)
    positions = np.indices(shape) + displacement.numpy()
    expected = ndimage.map_coordinates(x.numpy(), positions, order=1, mode="nearest")
    assert relative_error(Warp(displacement)(x), expected) < 1e-12
    check_operator(Warp(displacement), 1e-12)


@pytest.mark.parametrize("transpose", [False, True])
def test_the_compiled_loops_match_plain_torch(transpose):
    warp, x = Warp(field(5, 7), randn(5, 7)), randn(3, 5, 7)
    found = warp.adjoint(x) if transpose else warp(x)
    assert relative_error(found.flatten(1), warp.batched(x.flatten(1), transpose)) < 1e-12


def test_the_scanners_phase_stays_in_place():
    phase, tissue = randn(5, 7).sgn(), torch.rand(5, 7)
    warp = Warp(torch.tensor([1.0, 0]).double()[:, None, None].expand(2, 5, 7), 3 * phase)
    assert relative_error(warp(phase * tissue)[:-1], phase[:-1] * tissue[1:]) < 1e-12
    check_operator(warp)


def test_a_warp_knows_what_left_the_image():
    displacement = torch.zeros(2, 5, 3)
    displacement[0] = 2
    assert Warp(displacement).inside.all(1).tolist() == [True, True, True, False, False]


@pytest.mark.parametrize("displacement", [torch.zeros(3, 4, 5), torch.full((1, 4), torch.nan)])
def test_a_bad_displacement_is_refused(displacement):
    with pytest.raises(InputError, match="displacement"):
        Warp(displacement)


def test_warped_differences_subtract_the_moved_source():
    warps, x = [Warp(field(5, 7)) for _ in range(2)], randn(3, 2, 5, 7)
    operator = WarpedDifferences(x.shape, [(0, 1), (2, 1)], warps)
    check_operator(operator)
    assert relative_error(operator(x)[1], x[2] - warps[1](x[1])) < 1e-12


def test_warped_states():
    check_operator(WarpedStates((2, 5, 7), [Warp(field(5, 7)) for _ in range(3)]))


def test_a_translation_moves_each_state_as_a_warp_would():
    operator, x = Translation((2, 3, 5, 7), torch.tensor([[0.0, 0], [2, -1]])), randn(2, 3, 5, 7)
    assert relative_error(operator(x), torch.stack([x[0], x[1].roll((-2, 1), (1, 2))])) < 1e-12
    check_operator(Translation((2, 3, 5, 7), torch.tensor([[0.3, 0], [1.7, 0]])))
