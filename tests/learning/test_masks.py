import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from oracles import randn

from kweave.learning.information import Information
from kweave.learning.masks import Budget, Density
from kweave.operators import Grid
from kweave.operators.signal import Jacobian
from kweave.sampling.even import evenly

GRIDS = [
    (Grid.of((37, 4)), (37,)),
    (Grid.of((9, 12, 3)), (9, 12)),
    (Grid.of((11, 8), t=5), (11, 8)),
]
GRIDS += [(Grid.of((31, 2), e=3), (31,))]


@given(st.sampled_from(GRIDS), st.integers(9, 28), st.integers(0, 3), st.integers(0, 99))
def test_every_mask_has_the_budget_the_centre_and_whole_readouts(case, count, width, seed):
    (grid, encodes), rng = case, np.random.default_rng(seed)
    budget = Budget(grid, encodes, count, width)
    density = Density(budget, 4.0, in_time=bool(seed % 2))
    control = torch.from_numpy(rng.normal(0, 3, density.control.shape))
    for mask in [density.mask(control, rng.random()), *dict(budget.hand_designs(rng)).values()]:
        assert mask.shape == grid.shape and mask.dtype == torch.bool
        lines = mask.reshape(budget.frames, *encodes, -1)
        assert (lines == lines[..., :1]).all() and (lines[..., 0].flatten(1).sum(1) == count).all()
        assert lines[:, budget.centre].all()


def test_lines_follow_their_chances_evenly():
    chances = torch.linspace(0.05, 0.45, 200)[None].double()
    taken = evenly(chances, 0.3)
    assert (taken.cumsum(1) - chances.cumsum(1)).abs().max() < 1
    assert set(evenly(torch.full((1, 60), 0.25))[0].nonzero()[:, 0].diff().tolist()) == {4}


@pytest.mark.parametrize("encodes", [(64,), (12, 16)])
def test_frames_fill_each_other_s_gaps(encodes):
    visits = evenly(torch.full((8, *encodes), 0.125)).sum(0)
    assert (visits == 1).float().mean() > 0.85


def test_the_bound_and_its_gradient_are_those_of_the_dense_matrix():
    shape, frames, unknowns, deviation = (3, 4), 5, 3, 0.3
    columns, maps = randn(unknowns, frames, *shape), randn(2, *shape)
    point, slopes = randn(unknowns, *shape).real, randn(unknowns, *shape).real
    region, probe = torch.rand(shape) < 0.6, torch.randn(shape).sign()
    jacobian = Jacobian(columns, None, -3, torch.ones(shape, dtype=torch.bool))
    mask = (torch.rand(frames, *shape) < 0.5).double().requires_grad_()
    found = Information(jacobian, point, maps, deviation, slopes, region).variance(mask, probe)

    basis = torch.eye(point.numel()).double().view(-1, unknowns, *shape)
    series = torch.einsum("nuyx,utyx,cyx->nctyx", basis + 0j, columns, maps)
    spectra = torch.fft.fftshift(torch.fft.fft2(series, norm="ortho"), (-2, -1))
    fisher = 2 / deviation**2 * ((spectra * mask).flatten(1) @ spectra.flatten(1).mH).real

    def steps(x):
        return torch.stack([x.diff(dim=a, append=x.narrow(a, -1, 1)) for a in (-2, -1)])

    stiffness = 1 / (steps(point).square().sum(0)[:, region].mean(1) + 0.02**2)
    rows = (steps(basis) * stiffness.sqrt()[:, None, None]).movedim(1, 0).flatten(1)
    z = (slopes * probe * region).flatten()
    expected = z @ torch.linalg.solve(fisher + rows @ rows.T + basis.flatten(1), z) / region.sum()
    assert found.item() == pytest.approx(expected.item(), 1e-3)
    ours, theirs = (torch.autograd.grad(value, mask)[0] for value in (found, expected))
    assert (ours - theirs).norm() < 0.02 * theirs.norm()
