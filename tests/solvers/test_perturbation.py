"""The gradient of solvers that autograd does not follow."""

import numpy as np
import pytest
import torch
from oracles import random_trajectory

import kweave
from kweave.operators import NUFFT, Coils, Grid
from kweave.phantoms.brain import brain
from kweave.phantoms.physics import birdcage, smooth_phase
from kweave.pipeline import Acquisition
from kweave.sampling import Pattern


def gradient_and_slope(settings, shape, shots, step):
    """Return the gradient's length, and the loss's slope along it by a central difference."""
    rng = np.random.default_rng(0)
    image = (brain(shape, 0) * smooth_phase(shape, rng)).to(torch.complex128)
    maps, points = birdcage(shape, 2).to(image), 0.9 * random_trajectory(shots, 25, 2)
    noise = 0.02 * torch.randn(2, shots, 25, dtype=image.dtype)
    reconstruction = kweave.configure(f"normalize=false solver.tol=0 monitor=false {settings}")

    def loss(points):
        kspace = (NUFFT(shape, points) @ Coils(maps))(image) + noise
        pattern = Pattern(shape, trajectory=points)
        scan = Acquisition(kspace, pattern, Grid.of(shape), maps=maps, deviation=0.02)
        return (reconstruction(scan).image - image).abs().square().sum()

    (gradient,) = torch.autograd.grad(loss(points.requires_grad_()), points)
    with torch.no_grad():
        change = step * gradient / gradient.norm()
        return float(gradient.norm()), float(
            loss(points + change) - loss(points - change)
        ) / 2 / step


@pytest.mark.parametrize(
    "settings",
    [
        "solver=admm regularizer=undecimated_haar strength=10 solver.max_iter=250",
        "solver=pdhg regularizer=tv strength=10 solver.max_iter=400",
        "solver=circulant_fista regularizer=wavelet strength=10 solver.max_iter=150",
        "solver=split_bregman regularizer=tikhonov strength=10 solver.max_iter=60",
        "solver=admm regularizer=tv strength=10 solver.max_iter=250 normalize=true",
    ],
)
def test_it_is_the_slope_of_the_reconstruction(settings):
    length, slope = gradient_and_slope(settings, (11, 12), 3, 1e-4)
    assert length == pytest.approx(slope, rel=0.03)


@pytest.mark.slow
@pytest.mark.parametrize("prior", ["learned", "spun_wavelet solver=cycle_spinning"])
def test_a_prior_without_a_fixed_cost_gets_nearly_that(prior):
    length, slope = gradient_and_slope(f"regularizer={prior}", (28, 32), 12, 1e-3)
    assert length == pytest.approx(slope, rel=0.3)
