import pytest
import torch
from oracles import dft_matrix, difference_matrix, randn, random_trajectory, relative_error

from kweave.errors import InputError
from kweave.operators import NUFFT, Coils, Differences, Identity
from kweave.phantoms.brain import brain
from kweave.phantoms.physics import birdcage
from kweave.regularizers import L1, Quadratic, Term
from kweave.sampling.trajectories import radial
from kweave.solvers import Problem, solve
from kweave.solvers.cg import cg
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


@pytest.mark.parametrize("precondition", [False, True])
def test_minimizer_of_data_that_depend_on_the_trajectory(precondition):
    trajectory, maps, A, E, C = setting((7, 6))
    truth = randn(7, 6)
    problem = Problem(A, A(truth), [Term(0.2, Differences((7, 6)), Quadratic())])
    found = minimizer(problem, randn(7, 6), max_iter=100, precondition=precondition)
    expected = torch.linalg.solve(E.mH @ E + 0.2 * C.mH @ C, E.mH @ E @ truth.flatten())
    assert worst_error(found, expected, trajectory, maps) < 1e-6


def galerkin(H, b, start, count):
    """The iterate of conjugate gradients in exact arithmetic, from an orthonormal Krylov basis."""
    basis = (residual := b - H @ start)[:, None] / residual.norm()
    for _ in range(count - 1):
        basis = torch.linalg.qr(torch.cat([basis, H @ basis[:, -1:]], 1)).Q
    return start + basis @ torch.linalg.solve(basis.mH @ H @ basis, basis.mH @ residual)


@pytest.mark.parametrize("count", [1, 4, 11])
def test_a_solve_that_stops_early_has_its_own_gradient(count):
    trajectory, maps, A, E, _ = setting((7, 6))
    b, start = randn(2, 7, 6).requires_grad_().unbind()
    weight = torch.tensor(1e-3).double().requires_grad_()
    found = inverse(A, b, weight, start=start, max_iter=count)
    expected = galerkin(E.mH @ E + weight * torch.eye(42), b.flatten(), start.flatten(), count)
    assert worst_error(found, expected, trajectory, maps, b, start, weight) < 1e-6


def test_that_gradient_survives_single_precision():
    spokes, image = radial((48, 48), shots=4, samples=192).samples, brain((48, 48), 0)

    def gradient(dtype, **options):
        points, truth = (0.95 * spokes).to(dtype.to_real()).requires_grad_(), image.to(dtype)
        A = NUFFT((48, 48), points) @ Coils(birdcage((48, 48), 4).to(dtype))
        problem = Problem(A, A(truth), [Term(1e-3, Identity((48, 48)), Quadratic())])
        x = minimizer(problem, **options) if options else solve(problem, cg, max_iter=20).x
        (x - truth).abs().square().sum().backward()
        return points.grad.double().flatten() / points.grad.norm()

    followed = gradient(torch.complex128)
    assert followed @ gradient(torch.complex64, max_iter=20) > 0.99
    assert followed @ gradient(torch.complex64, max_iter=20, assume_converged=True) < 0.8


def test_what_autograd_keeps_of_a_converged_solve_does_not_grow():
    def kept(max_iter):
        sizes = []
        with torch.autograd.graph.saved_tensors_hooks(lambda t: sizes.append(t.numel()), id):
            inverse(A, randn(7, 6), 10.0, max_iter=max_iter)
        return sum(sizes)

    A = setting((7, 6))[2]
    assert kept(15) == kept(40) > 0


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
