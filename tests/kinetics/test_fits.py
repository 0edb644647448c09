import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.integrate import solve_ivp
from scipy.optimize import least_squares

from kweave.errors import InputError
from kweave.kinetics import (
    Flag,
    Input,
    SpoiledGradientEcho,
    dual_input,
    fit_dual_input,
    fit_tofts,
    population,
    tofts,
    variable_flip_angle,
)

TIME = torch.cat([torch.arange(0, 70, 1.5), torch.arange(70, 240, 7.0)]).double()
AIF = Input(TIME, population(TIME - 12))
PORTAL = Input(TIME, AIF.transported(9, 3)(TIME))


def uniform(low, high, count=40):
    return low + (high - low) * torch.rand(count, dtype=torch.float64)


def test_the_liver_model_solves_its_differential_equation():
    def slope(t, c):
        artery, vein = np.interp(t - 2.2, TIME, AIF.values), np.interp(t - 7, TIME, PORTAL.values)
        return (0.3 * artery + 1.1 * vein - 4 * c) / 60

    exact = solve_ivp(slope, (0, 240), [0], t_eval=TIME, max_step=0.25, rtol=1e-7, atol=1e-9).y[0]
    assert np.allclose(dual_input(TIME, AIF, PORTAL, 0.3, 1.1, 4, 2.2, 7), exact, atol=1e-5)


def test_without_washout_the_tissue_integrates_its_input():
    area = torch.cumulative_trapezoid(AIF.values, TIME) / 60
    assert torch.allclose(tofts(TIME, AIF, 1.0, 0.0)[1:], area)


def test_transport_keeps_the_area_and_adds_its_mean_time():
    pulse = Input(torch.tensor([0, 1, 2, 200]), torch.tensor([0, 1, 0, 0])).transported(6, 3)
    assert float(torch.trapezoid(pulse.values, pulse.time)) == pytest.approx(1, 1e-3)
    assert float(torch.trapezoid(pulse.values * pulse.time, pulse.time)) == pytest.approx(10, 1e-3)


@given(st.floats(0.01, 3), st.floats(0.03, 30), st.floats(0, 0.2))
def test_exact_curves_give_their_parameters_back(ktrans, kep, vp):
    found = fit_tofts(TIME, tofts(TIME, AIF, ktrans, kep, vp), AIF, extended=True).parameters
    assert [float(found[k]) for k in ("ktrans", "kep")] == pytest.approx([ktrans, kep], 1e-3)
    assert float(found["vp"]) == pytest.approx(vp, abs=1e-4)


def test_noisy_curves_reach_the_minimum_that_scipy_finds():
    truth = torch.stack([uniform(0.1, 2, 4), uniform(0.3, 6, 4)], 1)
    curves = tofts(TIME, AIF, *truth.T) + 0.05 * torch.randn(4, len(TIME))
    found = fit_tofts(TIME, curves, AIF)
    for k, curve in enumerate(curves):
        best = least_squares(lambda p, c=curve: (tofts(TIME, AIF, *p) - c).numpy(), truth[k])
        assert [found.parameters[name][k] for name in ("ktrans", "kep")] == pytest.approx(
            best.x, 1e-3
        )
        assert found.rmse[k] == pytest.approx(np.sqrt(np.mean(best.fun**2)), 1e-5)


def test_a_delay_is_found_between_the_samples():
    delay = uniform(0, 9)
    found = fit_tofts(TIME, tofts(TIME, AIF, 0.4, 1.3, 0.05, delay), AIF, True, max_delay=10)
    assert torch.allclose(found.parameters["delay"], delay, atol=0.01)


def test_the_liver_fit_finds_all_five_parameters():
    truth = {"k1a": uniform(0.1, 1), "k1p": uniform(0.3, 3), "k2": uniform(1, 8)}
    truth["tau_a"] = uniform(0, 10)
    truth["tau_p"] = truth["tau_a"] + uniform(0, 10)
    found = fit_dual_input(TIME, dual_input(TIME, AIF, PORTAL, **truth), AIF, PORTAL)
    for name, values in truth.items():
        assert torch.allclose(found.parameters[name], values, atol=0.01)


def test_the_liver_fit_keeps_its_delays_in_order_and_its_rates_positive():
    curves = dual_input(TIME, AIF, PORTAL, torch.tensor([0.5, -0.1]), 1.5, 3, 9, 2)
    found = fit_dual_input(TIME, curves, AIF, PORTAL).parameters
    assert 0 <= found["tau_a"][0] <= found["tau_p"][0]
    assert all((found[name] >= 0).all() for name in ("k1a", "k1p", "k2"))


def test_what_cannot_be_fitted_is_flagged_and_never_zero():
    good = tofts(TIME, AIF, 0.3, 1.0)
    gap = good.where(TIME != 3, torch.nan)
    curves = torch.stack([good, tofts(TIME, AIF, 0.1, 0.0), 0 * good, -good, 1 + 0 * good, gap])
    found = fit_tofts(TIME, curves.view(2, 3, -1), AIF)
    expected = [Flag.FITTED, Flag.AT_LIMIT, *[Flag.NO_ENHANCEMENT] * 3, Flag.INVALID]
    assert found.flags.flatten().tolist() == expected
    assert found.parameters["ktrans"].flatten()[2:].isnan().all()
    assert found.parameters["ktrans"][0, 1] == pytest.approx(0.1, 0.03)


def test_impossible_fits_are_refused():
    with pytest.raises(InputError, match="3 or more samples"):
        fit_tofts(TIME[20:22], torch.ones(2), AIF)
    with pytest.raises(InputError, match="never positive"):
        fit_tofts(TIME, torch.ones(len(TIME)), Input(TIME, 0 * TIME))


@given(st.floats(0.2, 4), st.floats(0, 8), st.floats(2, 60))
def test_signal_follows_the_bloch_steady_state_and_inverts(t1, concentration, angle):
    kept, longitudinal = np.exp(-0.005 * (1 / t1 + 4 * concentration)), 0.0
    left = np.cos(np.radians(angle))
    for _ in range(15_000):
        longitudinal = 1 - (1 - longitudinal * left) * kept
    sequence = SpoiledGradientEcho(0.005, angle, 4)
    signal = sequence.signal(torch.tensor(concentration, dtype=torch.float64), t1, 7.0)
    assert signal == pytest.approx(7 * longitudinal * np.sin(np.radians(angle)))
    assert sequence.concentration(signal, t1, 7.0) == pytest.approx(concentration, abs=1e-8)
    assert sequence.concentration(signal + 7, t1, 7.0).isnan()


def test_t1_minimizes_the_error_of_the_signal():
    angles = torch.tensor([2.0, 5, 10, 20])

    def model(t1, m0):
        zero = torch.zeros((), dtype=torch.float64)
        return torch.stack([SpoiledGradientEcho(0.005, a).signal(zero, t1, m0) for a in angles])

    noisy = model(1.2, 100) + 0.2 * torch.randn(4)
    best = least_squares(lambda p: (model(*p) - noisy).numpy(), [1.2, 100]).x
    t1, m0 = variable_flip_angle(torch.stack([noisy, 0 * noisy]), angles, 0.005)
    assert [t1[0], m0[0]] == pytest.approx(best, 1e-4)
    assert t1[1].isnan()
