"""Large arrays take other paths than small ones. Each must give what the plain form does."""

from functools import partial

import numpy as np
import pytest
import torch
from oracles import relative_error

from kweave.operators import FFT, NUFFT, Coils, Convolution, Grid, linalg
from kweave.operators.fourier.density import tent_weights
from kweave.operators.kernels import convolution, variation
from kweave.operators.linalg import largest, root_sum_of_squares
from kweave.phantoms.geometry import coordinates
from kweave.phantoms.physics import birdcage
from kweave.regularizers.spatial import tikhonov, tv, undecimated_haar
from kweave.regularizers.temporal import temporal_tv
from kweave.sampling.trajectories import radial, spiral
from kweave.solvers import Problem, monitor, solve
from kweave.solvers.admm import admm, pdhg
from kweave.solvers.cg import cg
from kweave.solvers.driver import drive
from kweave.solvers.majorizers import smoothed, tapered_majorizer
from kweave.solvers.proximal_gradient import pogm
from kweave.solvers.splits import TermSplit


def randn(*shape):
    return torch.randn(*shape, dtype=torch.complex64)


@pytest.fixture(autouse=True)
def _three_threads(monkeypatch):
    monkeypatch.setattr(torch, "get_num_threads", lambda: 3)


@pytest.mark.parametrize(
    "sizes", [(14, 22, 1), (1, 22, 15), (14, 1, 15), (1, 1, 15), (1, 22, 1), (22, 1), (1, 15)]
)
def test_a_complete_axis_is_filtered_in_bundles(sizes, monkeypatch):
    monkeypatch.setitem(convolution._WORTH_COMPILED, "circulant", 0)
    shape = (14, 22, 15)[-len(sizes) :]
    maps = randn(3, *shape)
    maps[:, :9], maps[..., -3:], maps[..., :2, :] = 0, 0, 0  # whole bundles and rows are unseen
    operator, x = Convolution(shape, torch.rand(2, *sizes), maps), randn(2, 2, *shape)
    for _ in range(2):  # the second pass starts from used work arrays
        assert relative_error(operator(x), operator.batched(x)) < 2e-6
    assert isinstance(operator._kernels[x.dtype], convolution._ByBundle)


def test_transforms_and_norms_a_part_at_a_time():
    shape, axes = (45, 62, 67), (1, 2, 3)
    maps, x, mask = randn(3, *shape), randn(*shape), torch.rand(shape) > 0.5
    A, y, channels = FFT(shape, mask) @ Coils(maps), randn(3, *shape), (maps * x).numpy()

    def centred(transform, values):
        return np.fft.fftshift(
            transform(np.fft.ifftshift(values, axes), axes=axes, norm="ortho"), axes
        )

    expected = mask.numpy() * centred(np.fft.fftn, channels)
    assert relative_error(A(x), expected) < 1e-6
    assert relative_error(Problem(A, y).residual(x), expected - y.numpy()) < 1e-6
    back = (maps.numpy().conj() * centred(np.fft.ifftn, (mask * y).numpy())).sum(0)
    assert relative_error(A.adjoint(y), back) < 1e-6
    for scale in (1, 1e-25):
        assert largest(scale * y) == pytest.approx(scale * np.abs(y.numpy()).max(), rel=1e-6, abs=0)
        found = root_sum_of_squares(scale * y) / scale
        assert relative_error(found, np.linalg.norm(y.numpy(), axis=0)) < 1e-6


@pytest.mark.parametrize("regularizer", [tv, temporal_tv])
def test_compiled_total_variation(regularizer, monkeypatch):
    term, points = regularizer(Grid.of((5, 9, 11), t=4), weight=0.7), randn(3, 2, 4, 5, 9, 11)

    def run():
        split = TermSplit(term, 0.5)
        forces = [split.force(x, 1.8) for x in points[:2]]
        split.set_penalty(0.8)
        return term.cost(points[0]), torch.stack([*forces, split.force(points[2])]), split.dual

    plain = run()
    monkeypatch.setattr(variation, "WORTH", 0)
    assert term.compiled_strides(points[0]) is not None
    for found, expected in zip(run(), plain, strict=True):
        assert relative_error(torch.as_tensor(found), torch.as_tensor(expected)) < 1e-6


@pytest.mark.parametrize("cartesian", [True, False])
@pytest.mark.parametrize(("solver", "regularizer"), [(admm, tv), (pdhg, tv), (cg, tikhonov)])
def test_the_monitor_follows_the_cost_without_the_model(
    cartesian, solver, regularizer, monkeypatch
):
    monkeypatch.setattr(monitor, "_FEW", 0)
    shape, maps = (19, 22), randn(3, 19, 22)
    maps[:, :4] = 0
    spokes = radial(shape, shots=12, samples=40).samples
    A = (FFT(shape, torch.rand(shape) > 0.5) if cartesian else NUFFT(shape, spokes)) @ Coils(maps)
    y = A(torch.ones(shape) + 0j) + 0.03 * A(randn(*shape))
    problem = Problem(A, y, [regularizer(Grid.of(shape), weight=0.02)])
    exact, misfit, calls = Problem(A, y, problem.regularizers), problem.misfit, []
    monkeypatch.setattr(problem, "misfit", lambda x: calls.append(x) or misfit(x))
    cost, pairs = monitor.Monitor(problem), []
    watched = drive(
        problem, solver, None, 30, 0, lambda step, _: pairs.append((cost(step), step.x))
    )
    assert [value for value, _ in pairs] == pytest.approx(
        [exact.cost(x) for _, x in pairs], rel=2e-3
    )
    assert len(calls) <= 4
    assert torch.equal(watched.x, solve(exact, solver, max_iter=30).x)


@pytest.mark.parametrize("ratios", [(0.3, 0.0, 20.0), (0.0, 0.1), (2.0, 1.0, 0.5, 0.0)])
def test_compiled_smoothing_solves_its_system(ratios, monkeypatch):
    monkeypatch.setattr(variation, "WORTH", 0)
    x = randn(2, 3, 37, 15)
    back = smoothed(x.clone(), ratios, 0.5).numpy()
    for axis, ratio in enumerate(ratios, -len(ratios)):
        C = np.diff(np.eye(x.shape[axis]), axis=0)
        back = np.moveaxis(
            np.moveaxis(back, axis, -1) @ (np.eye(len(C.T)) + ratio * C.T @ C), -1, axis
        )
    assert relative_error(2 * back, x) < 2e-5


@pytest.mark.parametrize("solver", [admm, pogm])
def test_solvers_that_reuse_memory_find_the_same_minimizer(solver, monkeypatch):
    shape, maps = (19, 22), torch.exp(1j * torch.rand(3, 19, 22)) / 3**0.5
    maps[:, :3] = 0
    A, truth = FFT(shape, torch.rand(shape) > 0.4) @ Coils(maps), torch.zeros(shape) + 0j
    truth[6:15, 4:12] = 1
    problem = Problem(A, A(truth + 0.03 * randn(*shape)), [tv(Grid.of(shape), weight=0.01)])
    start = problem.first_image.clone()
    plain = solve(problem, solver, start, max_iter=200).x
    monkeypatch.setattr(variation, "WORTH", 0)
    monkeypatch.setattr(linalg, "is_large", lambda *_: True)
    monkeypatch.setattr(monitor, "_FEW", 0)
    cost, pairs = monitor.Monitor(problem), []
    found = drive(
        problem, solver, start, 200, 0, lambda step, _: pairs.append((cost(step), step.x))
    )
    assert torch.equal(start, problem.first_image)
    assert problem.cost(found.x) == pytest.approx(problem.cost(plain), rel=1e-3)
    for value, x in pairs[:30]:  # what was yielded has not been written over
        assert value == pytest.approx(problem.cost(x), rel=2e-3)


@pytest.mark.parametrize("shape", [(130, 125), (3, 5500)])
def test_the_compiled_haar_step_is_the_plain_one(shape):
    term, x = undecimated_haar(Grid.of(shape), weight=0.7, levels=3), randn(*shape).cdouble()
    assert term.compiled_levels(x.to(torch.complex64)) == 3 and not term.compiled_levels(x)
    fast, plain = TermSplit(term, 2.0), TermSplit(term, 2.0)
    for image in (x, x.flip(0)):
        found = fast.force(image.to(torch.complex64), 1.5)
        assert relative_error(found, plain.force(image, 1.5)) < 1e-5
    assert term.cost(x.to(torch.complex64)) == pytest.approx(term.cost(x), 1e-5)


@pytest.mark.parametrize(
    "sampling", [partial(radial, acceleration=0.8), partial(spiral, acceleration=0.4)]
)
@pytest.mark.parametrize("shape", [(31, 36), (15, 18, 20)])
def test_weights_by_tents_grid_a_smooth_object(sampling, shape):
    points = sampling(shape).samples.float()
    image = torch.exp(-8 * sum(axis**2 for axis in coordinates(shape))) + 0j
    A = NUFFT(shape, points)
    assert relative_error(A.H(tent_weights(points, shape) * A(image)), image) < 0.1


def test_the_tapered_bound_holds_and_leads_to_the_minimizer(monkeypatch):
    shape, inside = (7, 8, 9), (slice(None), slice(1, -1), slice(1, -1), slice(None))
    maps = torch.zeros(2, *shape, dtype=torch.complex128)
    maps[inside] = birdcage(shape, 2)[inside].to(maps)
    A = NUFFT(shape, radial(shape, shots=40).samples) @ Coils(maps)
    problem = Problem(A, A(randn(*shape).cdouble()), [tv(Grid.of(shape), weight=0.05)])
    taper, spectrum = tapered_majorizer(problem)
    basis = torch.eye(taper.numel()).to(maps).view(-1, *shape)
    axes = (-3, -2, -1)
    roots = taper * torch.fft.ifftn(torch.fft.fftn(basis, dim=axes) * spectrum.rsqrt(), dim=axes)
    assert 0.9 < torch.linalg.matrix_norm(A(roots).flatten(1), 2) ** 2 <= 1

    plain = solve(problem, admm, problem.first_image, max_iter=500).x
    monkeypatch.setattr("kweave.solvers.majorizers.LARGE_VOLUME", 100)
    tapered = solve(problem, admm, problem.first_image, max_iter=500).x
    assert not torch.equal(plain, tapered)
    assert problem.cost(tapered) == pytest.approx(problem.cost(plain), 2e-3)
