import pytest
import torch
from oracles import dft_matrix, difference_matrix, randn, random_trajectory, relative_error

from kweave.errors import InputError
from kweave.operators import NUFFT, Coils, Differences
from kweave.regularizers import L1, Quadratic, Term
from kweave.solvers import Problem
from kweave.solvers.implicit import inverse, minimizer


def setting(shape, backend="auto"):
    trajectory, maps = random_trajectory(2, 20, len(shape)).requires_grad_(), randn(2, *shape)
    maps.requires_grad_()
    E = torch.cat([dft_matrix(shape, trajectory) * coil.flatten() for coil in maps])
    C = torch.from_numpy(difference_matrix(shape)) + 0j
    return trajectory, maps, NUFFT(shape, trajectory, backend=backend) @ Coils(maps), E, C


def worst_error(found, expected, *inputs):
    probe = randn(*expected.shape)
    pairs = (
        torch.autograd.grad((x.reshape(probe.shape) - probe).abs().square().sum(), inputs)
        for x in (found, expected)
    )
    return max(map(relative_error, *pairs))


@pytest.mark.parametrize("backend", ["finufft", "sigpy", "exact"])
@pytest.mark.parametrize("shape", [(7, 6), (3, 5, 4)])
def test_inverse_matches_a_dense_solve(shape, backend):
    trajectory, maps, A, E, C = setting(shape, backend)
    b, weight = randn(2, *shape).requires_grad_(), torch.tensor(0.3).double().requires_grad_()
    found = inverse(A, b, weight, Differences(shape), max_iter=200, tol=1e-12)
    expected = torch.linalg.solve(E.mH @ E + weight * C.mH @ C, b.flatten(1).T).T
    assert worst_error(found, expected, trajectory, maps, b, weight) < 1e-6


def test_minimizer_of_data_that_depend_on_the_trajectory():
    trajectory, maps, A, E, C = setting((7, 6))
    truth = randn(7, 6)
    problem = Problem(A, A(truth), [Term(0.2, Differences((7, 6)), Quadratic())])
    found = minimizer(problem, randn(7, 6), max_iter=100)
    expected = torch.linalg.solve(E.mH @ E + 0.2 * C.mH @ C, E.mH @ E @ truth.flatten())
    assert worst_error(found, expected, trajectory, maps) < 1e-6


def test_what_autograd_keeps_does_not_grow_with_the_iterations():
    def kept(max_iter):
        sizes = []
        with torch.autograd.graph.saved_tensors_hooks(lambda t: sizes.append(t.numel()), id):
            inverse(A, randn(7, 6), 1e-3, max_iter=max_iter)
        return sum(sizes)

    A = setting((7, 6))[2]
    assert kept(2) == kept(40) > 0


def test_a_tiny_loss_keeps_its_gradient():
    trajectory = random_trajectory(40, 2).float().requires_grad_()
    loss = inverse(NUFFT((5, 4), trajectory), torch.ones(5, 4), 0.5).abs().sum()
    plain, tiny = (torch.autograd.grad(s * loss, trajectory, None, True)[0] for s in (1, 1e-25))
    assert relative_error(1e25 * tiny, plain) < 1e-3


def test_paths_without_a_gradient_raise():
    trajectory, _, A, _, _ = setting((4, 5))
    with pytest.raises(InputError, match="quadratic"):
        minimizer(Problem(A, randn(*A.out_shape), [Term(1.0, Differences((4, 5)), L1())]))
    with pytest.raises(InputError, match="first derivatives"):
        torch.autograd.grad(inverse(A, randn(4, 5), 1.0).abs().sum(), trajectory, create_graph=True)
