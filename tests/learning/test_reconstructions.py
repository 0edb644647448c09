import pytest
import torch
from oracles import (
    check_gradients,
    check_operator,
    dft_matrix,
    randn,
    random_trajectory,
    relative_error,
)

from kweave.learning.interpolation import InterpolatingNUFFT
from kweave.learning.reconstructions import Unrolled
from kweave.operators import NUFFT, Coils, Identity


def test_the_network_s_gradients_match_finite_differences():
    network = Unrolled(2, 0.5, 40, blocks=2, layers=3, channels=4).double()
    torch.nn.init.normal_(network.denoiser[-1].weight, std=0.1)
    image, maps = randn(9, 8), randn(2, 9, 8)
    trajectory = (0.9 * random_trajectory(2, 25, 2)).requires_grad_()

    def loss():
        A = NUFFT((9, 8), trajectory, 1e-12) @ Coils(maps)
        return (network(A, A(image)) - image).abs().square().sum()

    check_gradients(loss, trajectory, *list(network.parameters())[:2])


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
