"""Maps on data that break ESPIRiT's assumptions."""

import math

import numpy as np
import pytest
import torch

import kweave
from kweave import InputError
from kweave.calibration.espirit import scan_maps
from kweave.calibration.noise import noise_level
from kweave.io.arrays.cfl import write_cfl
from kweave.operators.coils import CoilSets
from kweave.operators.fourier.fft import fft
from kweave.phantoms.physics import birdcage
from kweave.phantoms.shepp_logan import shepp_logan
from kweave.sampling import Pattern
from kweave.sampling.masks import full, poisson
from kweave.sampling.trajectories import radial

SHAPE = (49, 54)
IMAGE, MAPS = shepp_logan(SHAPE).to(torch.complex64), birdcage(SHAPE, 6).to(torch.complex64)


def maps_of(kspace, pattern, crop=0.8, pixels=None):
    return scan_maps(kspace, pattern, 24, 6, 0.02, crop, pixels, None)[0]


def agreement(found, expected=MAPS, image=IMAGE):
    assert found.shape == expected.shape
    return float((found.conj() * expected).sum(0).abs()[image.abs() > 0.05].min())


def noise(like, level):
    return level * torch.randn(like.shape, dtype=like.dtype, generator=torch.manual_seed(0))


def folded():
    """Return half the lines of a field of view that is too small, and the truth."""
    channels = MAPS * (IMAGE + 0.3 * (IMAGE.abs() > 0)) * torch.exp(0.005j * torch.arange(54) ** 2)
    narrow = channels.new_zeros(6, 49, 28).index_add(-1, (torch.arange(54) - 13) % 28, channels)
    kept = (torch.arange(49) % 2 == 0) | ((torch.arange(49) - 24).abs() <= 10)
    return fft(narrow, 2) * kept[:, None], narrow.abs().square().sum(0).sqrt().numpy()


def error(result, truth):
    return np.linalg.norm(abs(result.image) - truth) / np.linalg.norm(truth)


def test_sets_are_a_sum_over_dense_maps():
    maps, x = noise(torch.zeros(3, 2, 4, 5) + 0j, 1), noise(torch.zeros(2, 6, 4, 5) + 0j, 1)
    S = CoilSets(maps, x.shape)
    y = torch.einsum("cmyx,mtyx->ctyx", maps, x)
    torch.testing.assert_close(S(x), y)
    torch.testing.assert_close(S.H(y), torch.einsum("cmyx,ctyx->mtyx", maps.conj(), y))
    assert (torch.linalg.matrix_norm(maps.permute(2, 3, 0, 1), 2) ** 2 <= S.energy * 1.0001).all()


def test_a_folded_object_gets_two_sets_and_one_set_a_warning():
    kspace, truth = folded()
    auto, one = (kweave.reconstruct(kspace, more, axes="cyx") for more in ("", "coils.sets=1"))
    assert auto.metrics["coil_sets"] == 2 and error(auto, truth) < 0.03 and not auto.warnings
    assert error(one, truth) > 0.05 and "coils.sets=2" in one.warnings[0]


@pytest.mark.parametrize(
    "solver", ["cg", "fista", "pogm", "pdhg", "al_p2", "admm_tridiag", "split_bregman", "loraks"]
)
def test_solvers_take_sets(solver):
    kspace, truth = folded()
    result = kweave.reconstruct(kspace, f"solver={solver} solver.max_iter=30", axes="cyx")
    assert error(result, truth) < 0.08


@pytest.mark.parametrize("more", ["", "solver=sharing", "solver=spline_al", "basis=spline"])
def test_a_series_takes_sets(more):
    kspace, truth = folded()
    series = torch.stack([kspace] * 6, 1)
    series[:, ::2, 0] = 0
    result = kweave.reconstruct(series, f"solver.max_iter=30 regularizer=tv {more}", axes="ctyx")
    assert result.image.shape == (6, 49, 28)
    assert error(result, np.stack([truth] * 6)) < (0.3 if "sharing" in more else 0.05)


def test_sets_come_from_a_bart_file(tmp_path):
    kspace, truth = folded()
    maps = maps_of(kspace, Pattern((49, 28), kspace[0] != 0))
    write_cfl(tmp_path / "maps", maps.permute(2, 3, 0, 1)[None].numpy())
    given = ["coils=file", f"coils.path={tmp_path}/maps.cfl"]
    assert error(kweave.reconstruct(kspace, given, axes="cyx"), truth) < 0.03
    assert error(kweave.reconstruct(kspace, [*given, "coils.sets=1"], axes="cyx"), truth) > 0.05
    with pytest.raises(InputError, match=r"coils\.sets=3"):
        kweave.reconstruct(kspace, [*given, "coils.sets=3"], axes="cyx")


@pytest.mark.parametrize("fault", ["delay", "first samples", "echo"])
def test_maps_outlast_the_faults_of_a_trajectory(fault):
    angles = torch.arange(160) * 2 * math.pi / 160
    directions = torch.stack([angles.cos(), angles.sin()], -1)[:, None]
    points = directions * torch.linspace(0, 3, 100)[:, None]
    late = directions * torch.tensor([0.04, -0.02]) * (fault == "delay")
    ramp = torch.exp(1.4j * torch.arange(54) * (fault == "echo"))
    kspace = Pattern(SHAPE, trajectory=points + late).fourier()(MAPS * IMAGE * ramp)
    if fault == "first samples":
        kspace[..., :2] *= torch.tensor([0, 2j])
    found = maps_of(kspace, Pattern(SHAPE, trajectory=points))
    assert agreement(found) > (0.9 if fault == "delay" else 0.99)


def test_heavy_noise_gives_neither_a_second_set_nor_rough_maps():
    kspace = fft(MAPS * IMAGE, 2)
    assert agreement(maps_of(kspace + noise(kspace, 0.06), full(SHAPE))) > 0.95


def test_no_crop_takes_signal():
    found = maps_of(fft(MAPS * IMAGE, 2), full(SHAPE), crop=0.9999)
    assert agreement(found) > 0.99 and not found[:, 0, 0].any()


def test_interpolated_maps_of_a_volume_are_right():
    shape = (25, 30, 33)
    image, maps = shepp_logan(shape), birdcage(shape, 4).to(torch.complex64)
    found = maps_of(fft(maps * image, 3).to(maps), full(shape), pixels=4096)
    assert agreement(found, maps, image) > 0.99


@pytest.mark.parametrize("body", [False, True])
def test_regularized_maps_give_the_shading_of_their_reference(body, tmp_path):
    shaded = MAPS * torch.linspace(1, 2, 54)
    np.save(tmp_path / "body.npy", IMAGE.numpy())
    settings = ["coils=regularized", *[f"coils.path={tmp_path}/body.npy"] * body]
    found = abs(kweave.reconstruct(fft(shaded * IMAGE, 2), settings, axes="cyx").image)
    truth = (IMAGE * (1 if body else torch.linspace(1, 2, 54))).abs().numpy()
    found *= truth.sum() / found.sum()
    assert np.linalg.norm(found - truth) < 0.03 * np.linalg.norm(truth)


@pytest.mark.parametrize("level", [0.004, 0.1])
@pytest.mark.parametrize("kind", ["full", "disc", "spokes"])
def test_the_noise_is_found(kind, level):
    pattern = {
        "full": full(SHAPE),
        "disc": poisson(SHAPE, np.random.default_rng(0), acceleration=3),
        "spokes": radial(SHAPE, acceleration=2),
    }[kind].to(torch.device("cpu"), torch.complex64)
    kspace = pattern.fourier()(birdcage(SHAPE, 8).to(IMAGE) * IMAGE)
    kspace += noise(kspace, level) * (kspace != 0)
    assert noise_level(1e-15 * kspace, pattern) == pytest.approx(1e-15 * level, rel=0.35, abs=0)


def test_two_interpolated_sets_span_what_the_exact_ones_do():
    kspace, truth = folded()
    pattern = Pattern(truth.shape, kspace[0] != 0)
    exact, found = (scan_maps(kspace, pattern, 24, 6, 0.02, 0.8, n, 2)[0] for n in (None, 600))
    products = torch.einsum("cmyx,cnyx->mnyx", found.conj(), found)
    assert products[0, 1].abs().max() < 1e-4
    captured = torch.einsum("cmyx,cnyx->mnyx", found.conj(), exact).abs().square().sum(0)
    assert captured[exact.any(0) & torch.from_numpy(truth > 0.1)].mean() > 0.98
