"""Dynamic contrast imaging: the banded solve, the kinetic fit, the recipes, and their noise floor.

Name any of `banded`, `fit`, `recipes` and `floor` to run only those.
"""

import sys
import time
from itertools import islice
from unittest.mock import patch

import numpy as np
import torch
from harness import best_of, kweave_process, table
from scipy.optimize import least_squares
from scipy.signal import lfilter

import kweave
from kweave.kinetics import Input, SpoiledGradientEcho, fit_tofts, population, tofts
from kweave.operators import Coils
from kweave.operators.basis import BandedConvolution, Basis, BasisFFT, b_splines
from kweave.operators.fourier.fft import fft
from kweave.operators.grid import Grid
from kweave.operators.linalg import norm
from kweave.phantoms.brain import brain
from kweave.phantoms.physics import add_noise, birdcage
from kweave.regularizers.spatial import tv
from kweave.regularizers.temporal import temporal_smoothness
from kweave.sampling.series import subframes
from kweave.solvers import Problem
from kweave.solvers.spline import spline

SHAPE, PENALTY = (156, 212), 0.15


def banded():
    """Time an iteration on the thesis's problem. CG runs until it agrees with the direct solve."""
    rng, grid, matrix = np.random.default_rng(0), Grid.of(SHAPE, t=32), b_splines(96, 3, 2).float()
    mask = subframes(Grid.of(SHAPE, t=96), rng, acceleration=60).mask
    A = BasisFFT(matrix, mask) @ Coils(birdcage(SHAPE, 8), grid.shape)
    still = (brain(SHAPE, 0) + 0j).expand(grid.shape)
    y = add_noise(A(still * torch.linspace(0.7, 1, 32)[:, None, None]), 20, rng)
    terms = [tv(grid, weight=2e-3, diagonal=True), temporal_smoothness(grid, weight=0.02)]
    problem = Problem(A, y, terms, lambda _: 0.85 * still)
    basis, sampled = Basis(matrix, SHAPE), torch.fft.ifftshift(mask, (1, 2)).float()[..., None]

    def through_subframes(_, spectra):
        frames = basis(spectra)
        torch.view_as_real(frames).mul_(sampled)
        return basis.adjoint(frames).add_(spectra, alpha=PENALTY)

    def iterate(inner_iter):
        iterates = spline(problem, problem.first_image, penalty=PENALTY, inner_iter=inner_iter)
        next(iterates)  # includes the set-up
        started = time.perf_counter()
        *_, x = islice(iterates, 2)
        return (time.perf_counter() - started) / 2, x

    direct, exact = min((iterate(None) for _ in range(2)), key=lambda run: run[0])
    rows = [["banded solve", direct, 1.0, 0.0]]

    def compare(name, count):
        seconds, x = iterate(count)
        rows.append([f"{count} {name}", seconds, seconds / direct, norm(x - exact) / norm(exact)])

    for count in (4, 8, 12, 16, 24):
        compare("CG steps on stored bands", count)
        if rows[-1][-1] < 2e-4:  # the solver's own tolerance
            break
    with patch.object(BandedConvolution, "couple", through_subframes):
        compare("CG steps through the subframes (thesis)", count)
    assert rows[-1][-1] < 2e-4
    header = ["Update of k-space", "s an iteration", "Ratio", "Difference"]
    table("Spline AL, 156 x 212, 8 coils, 32 splines", header, rows)


def fit(voxels=100_000, looped=1000):
    """The loop gets a compiled, exact convolution, and runs on a sample of the voxels."""
    torch.manual_seed(0)
    step, seconds = 2.5, 2.5 * torch.arange(96).double()
    aif = Input(seconds, population(seconds - 30))
    ktrans, kep = 0.05 + 1.5 * torch.rand(voxels), 0.3 + 6 * torch.rand(voxels)
    curves = tofts(seconds, aif, ktrans, kep) + 0.02 * torch.randn(voxels, 96)
    plasma = aif.values.numpy()

    def misfit(parameters, curve):
        x = parameters[1] * step / 60
        mean = -np.expm1(-x) / x
        ramp = (1 - mean) / x
        response = lfilter([ramp, mean - ramp], [1, -np.exp(-x)], plasma)
        return parameters[0] * step / 60 * response - curve

    def loop(**options):
        sample = curves[:looped].numpy()
        return np.array([least_squares(misfit, [0.5, 2], args=(c,), **options).x for c in sample])

    ours, found = best_of(3, lambda: fit_tofts(seconds, curves, aif))
    estimates = torch.stack([found.parameters[name][:looped] for name in ("ktrans", "kep")], 1)
    truth = torch.stack([ktrans, kep], 1)[:looped].numpy()
    kept = estimates.isfinite().all(1).numpy()  # the rest is flagged as lost in the noise
    truth, estimates = truth[kept], estimates.numpy()[kept]
    assert kept.mean() > 0.98
    rows = [["kweave", ours, 1.0, *np.median(abs(estimates / truth - 1), 0)]]
    options = {"same bounds": {"bounds": ([0, 0.01], [np.inf, 60])}, "no bounds": {"method": "lm"}}
    for name, settings in options.items():
        theirs, answers = best_of(1, lambda settings=settings: loop(**settings))
        assert np.median(abs(answers[kept] / estimates - 1)) < 1e-4
        theirs *= voxels / looped
        errors = np.median(abs(answers[kept] / truth - 1), 0)
        rows.append([f"least_squares, {name}", theirs, theirs / ours, *errors])
    header = ["Fit", "s", "Ratio", "Median error of Ktrans", "of kep"]
    table(f"Tofts model, {voxels:,} voxels of 96 samples", header, rows)


def recipes():
    rows = []
    for name in ("dce_moderate", "dce_rapid"):
        seconds, memory, metrics = kweave_process(f"experiment={name}", "seed=2")
        rows.append([name, seconds, memory, metrics["ktrans_error"], metrics["kep_error"]])
    table("Recipes, whole process", ["Recipe", "s", "GB", "ktrans_error", "kep_error"], rows)


def floor(draws=20_000):
    """The errors that noise alone leaves, if all is known but the lesion's signal in each frame."""
    rows, sequence, coils = [], SpoiledGradientEcho(), birdcage(SHAPE, 8)
    aif, seconds = Input.of(population, 240, 30).transported(6), 2.5 * (torch.arange(96) + 0.5)
    torch.manual_seed(0)
    for lesion, rates, limits in (
        ("moderate", [0.6, 2.0], [0.112, 0.025]),
        ("rapid", [2.0, 6.0], [0.015, 0.01]),
    ):
        arrays = kweave.run(["experiment=dce_sharing", f"lesion={lesion}"], write=False).arrays
        truth, masks = (torch.from_numpy(arrays[name]) for name in ("reference", "sampling_mask"))
        samples = torch.cat([fft(coils * x, 2)[:, m] for x, m in zip(truth, masks, strict=True)], 1)
        variance = samples.abs().square().mean() / 100  # 20 dB
        inside = truth[0] * (truth[0] != truth[-1])
        energy = (masks * fft(coils * inside, 2).abs().square().sum(0)).sum((1, 2))
        m0, time = sequence.m0(torch.tensor(1.0), 1.0), seconds.double()
        signal = sequence.signal(tofts(time, aif, *rates), 1.0, m0)
        signal = signal + torch.randn(draws, 96) * (variance / 2 / energy).sqrt()
        found = fit_tofts(time, sequence.concentration(signal, 1.0, m0), aif).parameters
        errors = torch.stack([found["ktrans"], found["kep"]], 1) / torch.tensor(rates) - 1
        missed = (errors.abs() > torch.tensor(limits)).any(1).double().mean()
        rows.append([lesion, *(100 * errors.square().mean(0).sqrt()).tolist(), 100 * float(missed)])
    header = ["Lesion", "RMS error of Ktrans, %", "of kep, %", "Draws over a limit, %"]
    table("An oracle's fit of the lesion's curve", header, rows)


if __name__ == "__main__":
    for part in (banded, fit, recipes, floor):
        if part.__name__ in sys.argv or len(sys.argv) == 1:
            part()
