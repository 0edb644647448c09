import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from oracles import randn, relative_error
from scipy.optimize import minimize_scalar

from kweave.regularizers import L1, Fair, Huber, Quadratic

POTENTIALS = [L1(), Quadratic(), Huber(0.3), Fair(0.3)]


@pytest.mark.parametrize("potential", POTENTIALS, ids=repr)
@given(size=st.floats(0, 3), step=st.floats(1e-3, 2))
def test_prox_minimizes_its_cost(potential, size, step):
    def cost(s):
        return (s - size) ** 2 / 2 + step * float(potential.value(torch.tensor(s).double()))

    best = minimize_scalar(cost, bounds=(0, 3), options={"xatol": 1e-9}).x
    z = torch.tensor([size * (0.6 + 0.8j)], dtype=torch.complex128)
    assert complex(potential.prox(z, step)) == pytest.approx(best * (0.6 + 0.8j), abs=1e-6)


@pytest.mark.parametrize("potential", [*POTENTIALS, Huber(0.3, group=-2)], ids=repr)
def test_gradient_matches_autograd(potential):
    z = (0.3 * randn(3, 40)).requires_grad_()
    potential.value(potential.magnitude(z)).sum().backward()
    assert relative_error(potential.gradient(z), z.grad) < 1e-12


def test_a_group_shrinks_by_its_length():
    z = torch.tensor([[3.0 + 0j], [4j]])
    assert torch.allclose(L1(group=-2).prox(z, 1.0), 0.8 * z)
