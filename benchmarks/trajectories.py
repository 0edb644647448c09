"""Learned trajectories on real images, beside hand designs that are tuned on those same images.

    python benchmarks/trajectories.py robust|long|3d [RUN ...] [--built-in]

Without run folders, it trains three seeds of the recipe. The scans are simulated here, apart from
training's own simulator. ``--built-in`` takes the objects on which settings are chosen.
"""

import argparse
import math
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path

import heads
import numpy as np
import torch
from harness import DATA, table

import kweave
from kweave.io.girf import read_response, response_files
from kweave.learning.limits import Limits
from kweave.learning.spirals import LAYOUTS, best_design
from kweave.operators import NUFFT, Grid
from kweave.operators.fourier.fft import fft, ifft, resize
from kweave.operators.fourier.field import OffResonance
from kweave.phantoms.physics import birdcage, field_map, receiver_noise
from kweave.pipeline import Acquisition
from kweave.pipeline.simulate import folded
from kweave.reporting.metrics import quality
from kweave.sampling import Pattern
from kweave.sampling.trajectories import radial
from kweave.waveforms import Hardware
from kweave.waveforms.coverage import centre_passage
from kweave.waveforms.response import GradientResponse

HARDWARE, FOV, COILS = Hardware(gmax=50, ends="free"), 0.22, 4
GIRF = DATA / "girf"
CG = "regularizer=tikhonov solver=pcg solver.max_iter=200 solver.tol=1e-3"


@cache
def measured():
    return GradientResponse(*read_response(response_files(GIRF)))


@dataclass(frozen=True)
class Case:
    """A scanner and a reconstruction. Only the measured `response` is known to the latter.

    The noise lies `snr_db` under the signal of spokes, or else has this `deviation` in images of
    peak 1. All gradients are late by `delay` in one image, and early in the next.
    """

    images: object
    shape: tuple
    method: str = CG
    snr_db: float = math.inf
    deviation: float = 0.0
    delay: float = 0.0
    response: bool = False
    t2star: float = math.inf
    hertz: float = 0.0

    def scans(self, k):
        """Yield each image's scan along (shot, sample, axis) in radians, and its reference."""
        ndim, fine = len(self.shape), tuple(2 * n for n in self.shape)
        times, gain = HARDWARE.dt * torch.arange(k.shape[1]), 2 ** (-len(self.shape) / 2)
        kept = math.exp(-HARDWARE.dt * centre_passage(k.numpy()) / self.t2star)
        k, maps = measured().played(k, HARDWARE.dt) if self.response else k, coils(self.shape)
        pattern = Pattern(self.shape, trajectory=folded(k).float())
        for seed, image in enumerate(self.images(fine)):
            rng, truth = (
                np.random.default_rng(seed),
                ifft(resize(fft(image, ndim), self.shape), ndim),
            )
            A = NUFFT(fine, delayed(k, self.delay * (-1) ** seed).float() / 2)
            if self.hertz:
                A = OffResonance(A, self.hertz * (-1) ** seed * field_map(fine, rng), times)
            kspace = gain * A(coils(fine) * image) * torch.exp(-times / self.t2star)
            spokes = radial(self.shape, shots=len(k), samples=k.shape[1]).samples.float()
            signal = NUFFT(self.shape, spokes)(maps * gain * truth).abs().square().mean().sqrt()
            deviation = self.deviation or float(signal) * 10 ** (-self.snr_db / 20)
            kspace = receiver_noise(kspace, deviation, rng)
            yield Acquisition(kspace, pattern, Grid.of(self.shape), maps=maps), gain * kept * truth

    def psnr(self, k, strength=1.0):
        scores = []
        for scan, truth in self.scans(k):
            image = reconstruction(self.method)(scan, strength=strength).image
            scores.append(quality(image.numpy(), truth.numpy(), truth.ndim)["psnr"])
        return float(np.mean(scores))

    def tuned(self, k, strength=1.0):
        """Return the best PSNR and its strength, in steps of two. The default has its own."""
        score = cache(lambda strength: self.psnr(k, strength))
        for step in (2, 0.5) if self.method == CG else ():
            while 0.03 < strength * step < 100 and score(strength * step) > score(strength):
                strength *= step
        return score(strength), strength

    def best(self, count, samples, **fixed):
        """Return the best hand design, by turns of tuning it and the strength."""
        edge = torch.tensor(self.shape).double() / (2 * FOV)
        shots = cache(
            lambda s: s.shots(Limits(HARDWARE, edge, planes=self.shape[0]), count, samples)
        )
        score, strength = cache(lambda s, strength: self.psnr(shots(s), strength)), 1.0
        for _ in range(2 if self.method == CG and len(self.shape) == 2 else 1):
            spiral = best_design(lambda s, strength=strength: score(s, strength), **fixed)
            psnr, strength = self.tuned(shots(spiral), strength)
        print(spiral, strength, f"{psnr:.2f}", flush=True)
        return psnr, shots(spiral)


@cache
def coils(shape):
    return birdcage(shape, COILS)


@cache
def reconstruction(method):
    return replace(kweave.configure(f"{method} monitor=false"), check=False)


def delayed(k, delay):
    """Return where the samples lie if all gradients are late. At the ends, k goes straight on."""
    steps = np.arange(k.shape[1]) - delay / HARDWARE.dt
    before = torch.from_numpy(np.floor(steps).clip(0, k.shape[1] - 2))
    share = (torch.from_numpy(steps) - before)[:, None]
    return torch.lerp(k[:, before.long()], k[:, before.long() + 1], share)


def cases(recipe, images, deviation):
    """Return the columns of a recipe's table."""
    if recipe == "robust":
        plain = Case(images, (128, 128), "", snr_db=35)
        columns = {f"{snr_db} dB": replace(plain, snr_db=snr_db) for snr_db in (25, 35)}
        columns["No noise"] = replace(plain, snr_db=math.inf)
        columns |= {f"±{n} µs": replace(plain, delay=n * 1e-6) for n in (2, 7)}
        return columns | {"CG": replace(plain, method=CG)}
    scanner = Case(images, (128, 128), "", deviation=deviation, response=True, t2star=0.05)
    if recipe == "3d":
        return {"CG": replace(scanner, shape=(64, 64, 64), method=CG)}
    return {f"{hertz} Hz": replace(scanner, hertz=hertz) for hertz in (0, 30)}


def main():
    parser = argparse.ArgumentParser()
    parser.add_argument("recipe", choices=["robust", "long", "3d"])
    parser.add_argument("runs", nargs="*", type=Path)
    parser.add_argument("--built-in", action="store_true")
    arguments = parser.parse_args()
    recipe, images = arguments.recipe, heads.built_in if arguments.built_in else heads.real
    command = f"experiment=learn_{recipe}" + f" hardware.girf={GIRF}" * (recipe != "robust")
    runs = [*map(kweave.load, arguments.runs)]
    runs = runs or [kweave.run(f"{command} seed={seed}", write=False) for seed in range(3)]
    columns = cases(recipe, images, runs[0].metrics.get("noise_deviation"))
    size, rows = runs[0].arrays["trajectory"].shape, []
    kinds = {"Spiral": {"in_out": False}, "In-out spiral": {"in_out": True}}
    kinds = {layout: {"layout": layout} for layout in LAYOUTS} if recipe == "3d" else kinds
    for name, fixed in kinds.items():
        found = {title: case.best(*size[:2], **fixed) for title, case in columns.items()}
        rows.append([name, *(psnr for psnr, _ in found.values())])
        if name == "Spiral" and "35 dB" in found:
            scores = (case.tuned(found["35 dB"][1])[0] for case in columns.values())
            rows.append(["The spiral of 35 dB", *scores])
    for run in runs:
        k = torch.tensor(run.arrays["trajectory"]) * math.tau * FOV / run.image.shape[0]
        name = f"Learned, seed {run.config['seed']}"
        rows.append([name, *(case.tuned(k)[0] for case in columns.values())])
    rows = [[name, *(f"{value:.2f}" for value in values)] for name, *values in rows]
    table(f"Mean PSNR in dB of learn_{recipe}", ["Trajectory", *columns], rows)


if __name__ == "__main__":
    main()
