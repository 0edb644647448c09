import pytest
import torch
from oracles import randn, relative_error

from kweave.operators.signal import Jacobian, Parameter, SignalModel, SignalStage


class Decay(SignalModel):
    def __init__(self):
        self.parameters = {"rate": Parameter(0.3), "turn": Parameter(0.1, -1, 1)}
        self.known = {"delay": torch.rand(5, 4).double()}

    def __call__(self, rate, turn, delay):
        return torch.exp((1j * turn - rate) * (torch.arange(6) + delay))


@pytest.fixture
def stage():
    return SignalStage(Decay(), randn(3, 6), torch.randint(3, (2, 5, 4)), 2)


def test_the_stage_is_its_formula(stage):
    x = torch.rand(2, 10, 5, 4).double()
    rate, turn = 0.3 * x[:, 2, ..., None], 0.1 * x[:, 3, ..., None]
    frames = stage.model(rate, turn, stage.model.known["delay"][..., None])
    modelled = torch.einsum("kt,byxt,byx->bkyx", stage.projection, frames, x[:, 0] + 1j * x[:, 1])
    free = stage.size * (x[:, 4:7] + 1j * x[:, 7:])
    expected = stage.modelled[:, None] * modelled + stage.free[:, None] * free
    assert relative_error(stage(x), expected) < 1e-7


def test_the_jacobian_is_the_derivative_and_has_an_adjoint(stage):
    x, step, y = (
        torch.rand(2, 10, 5, 4).double(),
        torch.randn(2, 10, 5, 4).double(),
        randn(2, 3, 5, 4),
    )
    J = stage.linearize(x)
    assert isinstance(J, Jacobian)
    assert relative_error(J(step), (stage(x + 1e-6 * step) - stage(x - 1e-6 * step)) / 2e-6) < 1e-3
    assert (y.conj() * J(step)).real.sum() == pytest.approx((J.adjoint(y) * step).sum())
    step[:, 4:] = 0
    own = torch.einsum("buvyx,bvyx->buyx", J.blocks(), step[:, :4])
    assert relative_error(own, J.adjoint(J(step))[:, :4]) < 1e-12
