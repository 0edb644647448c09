import numpy as np
import pytest
import torch
from oracles import randn, relative_error

from kweave.operators.grid import Grid
from kweave.regularizers.breathing import across_states, motion_informed, temporal_weights
from kweave.regularizers.potentials import L1, Fair, Huber
from kweave.regularizers.spatial import tv
from kweave.regularizers.streaming import Linked, streamed
from kweave.regularizers.temporal import along

PAIRS = [(0, 1), (1, 0), (1, 2), (2, 1)]


def terms(grid):
    fields = randn(4, grid.ndim, *grid.spatial, dtype=torch.float64)
    yield tv(grid, weight=0.3, potential="huber", delta=0.8)
    yield along(grid, "t", 0.2, Fair(0.5), torch.rand(grid.shape[-grid.ndim - 1 :]))
    if "b" in grid.axes:
        yield from (across_states(grid, 0.7, Huber(1.5), cycle) for cycle in (False, True))
        yield motion_informed(grid, 0.4, Huber(1.0), PAIRS, fields, torch.rand(4, *grid.spatial))


@pytest.mark.parametrize(
    "shape",
    [
        {"b": 3, "t": 4, "y": 5, "x": 7},
        {"t": 4, "z": 3, "y": 5, "x": 2},
        {"c": 2, "b": 3, "t": 2, "z": 3, "y": 2, "x": 5},
    ],
)
def test_compiled_terms_match_autograd(shape):
    grid = Grid(tuple(shape.values()), "".join(shape))
    x, other, steps = randn(*grid.shape), randn(*grid.shape), np.array([0, 0.7])
    for term in terms(grid):

        def gradient(at, term=term):
            at = at.clone().requires_grad_()
            values = term.potential.value(term.potential.magnitude(term.transform(at)))
            return torch.autograd.grad((term.weights(at) * values).sum(), at)[0]

        fast, total = streamed(term, x), torch.zeros_like(x)
        assert isinstance(fast, Linked)
        fast.add_gradient(total, x, other, 0.7)
        assert relative_error(total, gradient(x + 0.7 * other) - gradient(x)) < 1e-10
        slopes = [float((other.conj() * gradient(x + s * other)).sum().real) for s in steps]
        assert fast.slopes(x, other, steps) == pytest.approx(slopes)


def test_without_motion_the_informed_term_is_that_of_xd_grasp():
    grid, x = Grid.of((5, 7), b=3, t=2), randn(3, 2, 5, 7)
    informed = motion_informed(grid, 0.4, L1(), PAIRS, torch.zeros(4, 2, 5, 7))
    assert informed.cost(x) == pytest.approx(0.4 * float(x.diff(dim=0).abs().sum()))


def test_temporal_weights_relax_at_the_bolus_and_where_it_goes():
    series = torch.ones(2, 6, 9, 11)
    series[:, 3:, 2:7, 2:7] = 2
    weights = temporal_weights(series, Grid.of((9, 11), b=2, t=6), bolus=3, spatial=1)
    assert weights[:, 0, 10].tolist() == [1, 1, 0.25, 1, 1, 1]
    assert weights[0, 4, 4] == 0.5
