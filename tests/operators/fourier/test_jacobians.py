import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from oracles import dft_matrix, randn, random_trajectory, relative_error

from kweave.errors import InputError
from kweave.operators import NUFFT, Coils
from kweave.operators.fourier.field import OffResonance
from kweave.solvers.implicit import inverse


def gradients(output, probe, *inputs):
    return torch.autograd.grad((output.reshape(probe.shape) - probe).abs().square().sum(), inputs)


def compare(shape, form, backend="auto", dtype=torch.complex128):
    """Return the largest error among the gradients for the trajectory, the input and the maps."""
    trajectory = random_trajectory(3, 11, len(shape)).requires_grad_()
    maps = randn(2, *shape).requires_grad_()
    A = NUFFT(shape, trajectory.to(dtype.to_real()), backend=backend) @ Coils(maps.to(dtype))
    E = torch.cat([dft_matrix(shape, trajectory) * coil.flatten() for coil in maps])
    operator, matrix = {"forward": (A, E), "adjoint": (A.H, E.mH), "gram": (A.gram, E.mH @ E)}[form]
    x, probe = randn(3, *operator.in_shape).requires_grad_(), randn(3, len(matrix))
    found = gradients(operator(x.to(dtype)), probe, trajectory, x, maps)
    expected = gradients(x.flatten(1) @ matrix.T, probe, trajectory, x, maps)
    return max(map(relative_error, found, expected))


@pytest.mark.parametrize("backend", ["finufft", "sigpy", "exact"])
@pytest.mark.parametrize("form", ["forward", "adjoint", "gram"])
@pytest.mark.parametrize("shape", [(9, 12), (5, 6, 7)])
def test_gradients_match_the_explicit_sum(shape, form, backend):
    assert compare(shape, form, backend) < 1e-6


@given(st.lists(st.integers(2, 9), min_size=1, max_size=3), st.sampled_from(["adjoint", "gram"]))
def test_any_shape(shape, form):
    assert compare(tuple(shape), form) < 1e-6


def test_single_precision():
    assert compare((15, 12), "gram", dtype=torch.complex64) < 1e-3


def test_weighted_toeplitz_form_has_a_gradient_even_if_built_without_one():
    trajectory, weights = random_trajectory(40, 2).requires_grad_(), torch.rand(40).double()
    with torch.no_grad():
        gram = NUFFT((7, 6), trajectory).toeplitz(weights)
    x, probe, E = randn(7, 6), randn(42), dft_matrix((7, 6), trajectory)
    (expected,) = gradients(E.mH @ (weights * (E @ x.flatten())), probe, trajectory)
    assert relative_error(*gradients(gram(x), probe, trajectory), expected) < 1e-6


def test_gradients_pass_through_a_field_map():
    trajectory, maps = random_trajectory(2, 15, 2).requires_grad_(), randn(2, 7, 6)
    hz, times = 100 * torch.rand(7, 6).double(), 1e-3 + 2e-4 * torch.arange(15).double()
    A = OffResonance(NUFFT((7, 6), trajectory), hz, times, 1e-9) @ Coils(maps)
    x, probe = randn(7, 6), randn(42)
    precession = torch.exp(-2j * torch.pi * times.repeat(2)[:, None] * hz.flatten())
    E = torch.cat([precession * dft_matrix((7, 6), trajectory) * coil.flatten() for coil in maps])
    dense = torch.linalg.solve(E.mH @ E + torch.eye(42), E.mH @ E @ x.flatten())
    (found,) = gradients(inverse(A, A.gram(x), 1.0, max_iter=60), probe, trajectory)
    assert relative_error(found, *gradients(dense, probe, trajectory)) < 1e-6


def test_a_kept_operator_follows_the_optimizer():
    trajectory = (0.9 * random_trajectory(60, 2)).requires_grad_()
    x, probe = randn(5, 6), randn(30)
    with torch.no_grad():
        gram = NUFFT((5, 6), trajectory).gram
    for _ in range(3):
        E = dft_matrix((5, 6), trajectory)
        (found,) = gradients(gram(x), probe, trajectory)
        assert relative_error(found, *gradients(E.mH @ E @ x.flatten(), probe, trajectory)) < 1e-6
        trajectory.data -= 0.1 * found.sign()
    trajectory.data += 3
    with pytest.raises(InputError, match="reaches"):
        gram(x)


def test_second_derivatives():
    inputs = (0.9 * random_trajectory(4, 2)).requires_grad_(), randn(3, 2).requires_grad_()
    assert torch.autograd.gradgradcheck(lambda k, x: NUFFT((3, 2), k, 1e-13).gram(x), inputs)
