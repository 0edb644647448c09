from dataclasses import replace

import numpy as np
import pytest
import torch
from oracles import check_operator, dft_matrix, randn, relative_error

from kweave.operators import Coils, Diagonal
from kweave.operators.fourier.stacked import Stacked
from kweave.sampling.sharing import Sharing
from kweave.sampling.views import Views, line_series, stars

FRAMES = (2, 3)


def views(kind):
    if kind.startswith("lines"):
        shape = (5, 7) if kind == "lines" else (3, 5, 4)
        pattern = line_series(
            shape, np.random.default_rng(0), passes=4, acceleration=2, calibration=1
        )
        return Views.of(pattern)[0]
    found = Views.of(stars((3, 5, 7), shots=9, samples=6))[0]
    return replace(found, heights=found.heights[1:]) if kind == "partial" else found


@pytest.fixture(params=["lines", "lines in 3D", "stars", "partial"])
def pattern(request):
    scan = views(request.param)
    return scan.pattern(FRAMES, torch.tensor([0, 5, 0, 3, 0]).repeat(9)[: len(scan)])


def test_a_stack_takes_each_shot_of_its_own_frame(pattern):
    operator, x = pattern.fourier(), randn(*FRAMES, *pattern.shape)
    assert isinstance(operator, Stacked)
    shots = zip(pattern.trajectory, pattern.frame_of_shot, strict=True)
    expected = [dft_matrix(pattern.shape, k) @ x.flatten(0, 1)[n].flatten() for k, n in shots]
    assert relative_error(operator(x), torch.stack(expected)) < 1e-8
    check_operator(operator)


def test_coils_are_taken_in(pattern):
    fourier = pattern.fourier()
    coils, x = Coils(randn(3, *pattern.shape), fourier.in_shape), randn(*fourier.in_shape)
    fused = fourier @ coils
    assert isinstance(fused, Stacked) and fourier.maps is None
    assert relative_error(fused(x), fourier(coils(x))) < 1e-12
    check_operator(fused)


@pytest.mark.parametrize("by_view", [True, False])
def test_weights_keep_the_gram_form_right(pattern, by_view):
    fourier = pattern.fourier()
    weights = 1.0 + pattern.frame_of_shot[:, None] if by_view else torch.rand(fourier.out_shape)
    coils = Coils(randn(2, *pattern.shape), fourier.in_shape)
    check_operator(Diagonal(weights.double(), fourier.out_shape) @ fourier @ coils)


def test_sharing_fills_empty_bins_of_lines_and_averages_repeats():
    pattern = line_series((5, 7), np.random.default_rng(0), passes=2, acceleration=1, calibration=1)
    fourier = Views.of(pattern)[0].pattern(FRAMES, torch.arange(14) // 10).fourier()
    still = randn(5, 7).expand(*FRAMES, 5, 7)
    assert relative_error(Sharing(fourier)(fourier(still)), still) < 1e-10
