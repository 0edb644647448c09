import math

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from oracles import check_operator, dft_matrix, randn, random_trajectory, relative_error

from kweave import InputError
from kweave.operators import FFT, NUFFT, Coils
from kweave.operators.fourier.field import OffResonance, segment
from kweave.sampling.trajectories import spiral


def exact_sum(x, trajectory, frequencies, times):
    precession = torch.exp(-2j * math.pi * times[:, None] * frequencies.flatten())
    shots = [(dft_matrix(x.shape, shot) * precession) @ x.flatten() for shot in trajectory]
    return torch.stack(shots)


def real_map(data):
    raw = np.fromfile(data / "fieldmap/fieldmap128.fld", ">f4", offset=88)
    return raw.reshape(128, 128, order="F").astype(float)


@pytest.mark.parametrize("shape", [(9, 12), (5, 4, 7)])
def test_matches_the_exact_sum_and_its_own_gram(shape):
    trajectory, x = random_trajectory(3, 40, len(shape)), randn(*shape)
    frequencies, times = 200 * torch.rand(shape).double() - 60, 2e-3 + 5e-4 * torch.arange(40.0)
    A = OffResonance(NUFFT(shape, trajectory), frequencies, times.double(), 1e-6)
    assert relative_error(A(x), exact_sum(x, trajectory, frequencies, times.double())) < 1e-6
    check_operator(A @ Coils(randn(2, *shape)), 3e-6)


def test_real_map_over_twenty_milliseconds(data):
    frequencies, x = torch.from_numpy(real_map(data)), randn(128, 128)
    trajectory = spiral((128, 128), shots=4, samples=250).samples[:2]
    times = torch.linspace(0, 0.02, 250, dtype=torch.float64)
    A = OffResonance(NUFFT((128, 128), trajectory.float()), frequencies, times)
    assert relative_error(A(x.cfloat()), exact_sum(x, trajectory, frequencies, times)) < 1e-3
    assert len(A.knots) < 12


def test_a_constant_offset_shifts_the_image_toward_higher_indices():
    x, dwell = randn(6, 15), 1e-5
    two_pixels = torch.full((6, 15), 2 / (15 * dwell), dtype=torch.float64)
    times = dwell * torch.arange(15.0).double()
    image = FFT((6, 15)).H(OffResonance(FFT((6, 15)), two_pixels, times)(x))
    assert relative_error(image.abs(), x.roll(2, -1).abs()) < 1e-9


@given(st.floats(-300, 300), st.floats(0, 600), st.floats(0, 0.04), st.sampled_from([1e-2, 1e-6]))
def test_segments_meet_the_tolerance_with_small_weights(low, width, duration, tolerance):
    times = torch.linspace(0.003, 0.003 + duration, 101, dtype=torch.float64)
    knots, weights = segment(times, low, low + width, tolerance)
    rates = -2j * math.pi * (low + width * torch.rand(300, 1).double())
    error = torch.exp(rates * knots) @ weights - torch.exp(rates * times)
    assert error.abs().max() < 1.1 * tolerance
    assert weights.abs().sum(0).max() < 30


def test_gradient_of_the_trajectory():
    trajectory = random_trajectory(2, 20, 2).requires_grad_()
    x, frequencies = randn(7, 6), 100 * torch.rand(7, 6).double()
    times = 1e-3 * torch.arange(20.0).double()
    A = OffResonance(NUFFT((7, 6), trajectory), frequencies, times, 1e-9)
    found, expected = (
        torch.autograd.grad(y.abs().square().sum(), trajectory)[0]
        for y in (A(x), exact_sum(x, trajectory, frequencies, times))
    )
    assert relative_error(found, expected) < 1e-6


def test_a_map_in_other_units_is_refused():
    with pytest.raises(InputError, match="in Hz"):
        OffResonance(FFT((4, 8)), 1e6 * torch.rand(4, 8), 1e-3 * torch.arange(8.0))


@pytest.mark.parametrize(
    "sampling",
    [
        ["sampling=spiral", "sampling.shots=2", "sampling.acceleration=0.7", "sampling.dwell=1e-5"],
        ["sampling=full", "sampling.dwell=2e-4", "simulation.refine=2"],
    ],
)
def test_correction_removes_the_blur(run, sampling):
    common = ["data.shape=[48,45]", "coils.count=2", "solver=cg", "solver.max_iter=10", *sampling]
    clean = run(*common).metrics["nrmse"]
    assert run(*common, "field=simulated").metrics["nrmse"] < 1.2 * clean + 0.05
    assert run(*common, "field=simulated", "field.correct=false").metrics["nrmse"] > 2 * clean + 0.1
