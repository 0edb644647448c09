import pytest
import torch
from oracles import check_operator, dft_matrix, randn, random_trajectory, relative_error

from kweave.learning.interpolation import InterpolatingNUFFT
from kweave.learning.reconstructions import Iterative, Unrolled
from kweave.learning.training import Example
from kweave.operators import NUFFT, Identity
from kweave.operators.grid import Grid
from kweave.regularizers.spatial import smoothness, tv, wavelet
from kweave.solvers import Problem
from kweave.solvers.cg import cg
from kweave.solvers.proximal_gradient import fista, pogm

GRID = Grid.of((9, 8))


def network():
    network = Unrolled(2, 0.5, 40, blocks=2, layers=3, channels=4).double()
    torch.nn.init.normal_(network.denoiser[-1].weight, std=0.1)
    return network


@pytest.mark.parametrize(
    "build",
    [
        lambda: Iterative([smoothness(GRID, weight=0.5)], None, 60),
        lambda: Iterative([smoothness(GRID, weight=0.5)], cg, 4, guess=False),
        lambda: Iterative([wavelet(GRID, weight=0.3, levels=2)], pogm, 6, guess=False),
        lambda: Iterative([tv(GRID, weight=0.1)], fista, 3, guess=False),
        network,
    ],
    ids=["implicit", "cg", "pogm", "fista", "network"],
)
def test_gradients_match_finite_differences(build, monkeypatch):
    monkeypatch.setattr(Problem, "lipschitz", 30.0)
    method, example = build(), Example(randn(9, 8), randn(2, 9, 8))
    trajectory = (0.9 * random_trajectory(2, 25, 2)).requires_grad_()

    def loss():
        image = example.through(NUFFT(GRID.shape, trajectory, 1e-12), method)
        return (image - example.image).abs().square().sum()

    loss().backward()
    for tensor in [trajectory, *list(method.parameters())[:2]]:
        step = 1e-6 * torch.randn_like(tensor)
        with torch.no_grad():
            tensor += step
            above = loss()
            tensor -= 2 * step
            below = loss()
            tensor += step
        assert float((tensor.grad * step).sum()) == pytest.approx(float(above - below) / 2, 1e-4)


def test_the_untrained_network_is_a_proximal_point_method():
    A = Identity((5, 6, 4))
    y, untrained = randn(5, 6, 4), Unrolled(3, 1.0, 5, blocks=2, layers=2, channels=2).double()
    assert relative_error(untrained(A, y), 7 / 8 * y) < 1e-9


@pytest.mark.parametrize(("kernel", "error"), [("kaiser_bessel", 1e-4), ("bilinear", 0.2)])
@pytest.mark.parametrize("shape", [(9, 12), (5, 6, 7)])
def test_the_baseline_is_a_nufft(shape, kernel, error):
    trajectory, x = random_trajectory(3, 20, len(shape)), randn(*shape)
    A = InterpolatingNUFFT(shape, trajectory, kernel)
    assert relative_error(A(x).flatten(), dft_matrix(shape, trajectory) @ x.flatten()) < error
    check_operator(A)
