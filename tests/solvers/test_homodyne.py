import pytest
import torch
from oracles import relative_error

from kweave.errors import InputError
from kweave.operators import FFT
from kweave.sampling.masks import partial_fourier
from kweave.solvers import Problem, solve
from kweave.solvers.homodyne import homodyne


@pytest.mark.parametrize("weighting", ["step", "ramp"])
@pytest.mark.parametrize(
    ("shape", "axis", "flip"), [((21, 26), 0, True), ((20, 25), 0, False), ((9, 10, 23), 2, False)]
)
def test_an_image_of_constant_phase_is_recovered_exactly(shape, axis, flip, weighting):
    image = (2 + torch.rand(shape, dtype=torch.float64)) * (0.6 + 0.8j)
    mask = partial_fourier(shape, fraction=0.625, axis=axis).mask
    A = FFT(shape, mask.flip(axis) if flip else mask)
    problem = Problem(A, A(image))
    assert relative_error(problem.backprojection, image) > 0.03
    assert relative_error(next(homodyne(problem, image * 0, weighting=weighting)), image) < 1e-12


@pytest.mark.parametrize("coils", ["none", "birdcage"])
def test_it_beats_zero_filling_under_smooth_phase(run, coils):
    scan = "data.shape=[63,60]", "sampling=partial_fourier", f"coils={coils}"
    errors = [run(*scan, f"solver={name}").metrics["nrmse"] for name in ("homodyne", "adjoint")]
    assert errors[0] < 0.6 * errors[1]


def test_a_mask_without_a_centre_is_refused():
    mask = torch.ones(12, 13, dtype=torch.bool)
    mask[7] = False
    with pytest.raises(InputError, match="fully sampled centre"):
        solve(Problem(FFT((12, 13), mask), mask + 0j), homodyne)
