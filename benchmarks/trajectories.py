"""Learned trajectories on real brains, beside spirals that are tuned on those same brains.

    python benchmarks/trajectories.py [RUN ...]

Without run folders, it trains three seeds of learn_robust and one of learn_quick. The scans are
simulated here, apart from training's own simulator.
"""

import sys
from functools import cache
from pathlib import Path

import nibabel
import numpy as np
import scipy.io
import torch
from harness import DATA, table

import kweave
from kweave.io.arrays.cfl import read_cfl
from kweave.learning.limits import Limits
from kweave.learning.spirals import best_spiral
from kweave.operators import NUFFT, Grid
from kweave.operators.fourier.fft import fft, ifft, resize
from kweave.phantoms.physics import add_noise, birdcage, smooth_phase
from kweave.pipeline import Acquisition
from kweave.reporting.metrics import quality
from kweave.sampling import Pattern
from kweave.sampling.trajectories import radial
from kweave.waveforms import Constraints, Hardware

SHAPE, FINE, SHOTS, SAMPLES, DELAY = (128, 128), (256, 256), 8, 512, 2e-6
HARDWARE, EDGE = Hardware(gmax=50, ends="free"), torch.full((2,), 128 / 0.44, dtype=torch.float64)
SPOKES = radial(SHAPE, shots=SHOTS, samples=SAMPLES).samples
METHODS = {
    "CG": "regularizer=tikhonov regularizer.tikhonov.weight=2e-2 solver=pcg solver.max_iter=400",
    "TV": "regularizer=tv",
}


@cache
def brains():
    """Return five images of real heads on the fine grid, each with a smooth phase."""
    t1 = torch.from_numpy(np.array(read_cfl(DATA / "brain-8ch/full")).squeeze()).movedim(-1, 0)
    t2 = torch.from_numpy(scipy.io.loadmat(DATA / "loraks/T2_single_channel.mat")["kData"])
    b0, template = (nibabel.load(p).get_fdata() for p in sorted(DATA.glob("brain-volumes/*.gz")))
    images = [
        ifft(t1, 2).norm(dim=0),
        resize(ifft(t2, 2).abs(), (256, 256)),
        b0[..., 5, 0],
        template[..., 90],
        np.fromfile(DATA / "fieldmap/mag128.fld", ">f4", offset=88).reshape(128, 128),
    ]
    found = []
    for seed, image in enumerate(images):
        square = resize(torch.from_numpy(np.asarray(image, np.float32)), [max(image.shape)] * 2)
        fine = ifft(resize(fft(square + 0j, 2), FINE), 2).abs()
        found.append(fine / fine.max() * smooth_phase(FINE, np.random.default_rng(seed)))
    return found


def delayed(k, delay):
    """Return where the samples lie if all gradients are late. At the ends, k goes straight on."""
    padded = np.concatenate([2 * k[:, :1] - k[:, 1:2], k, 2 * k[:, -1:] - k[:, -2:-1]], 1)
    times = np.arange(SAMPLES) + 1 - delay / HARDWARE.dt
    return np.apply_along_axis(lambda v: np.interp(times, np.arange(len(v)), v), 1, padded)


def psnr(k, method, delays=(0.0,), snr_db=35):
    """Return each brain's PSNR. The noise is set against the signal of radial spokes."""
    scores, maps = [], birdcage(SHAPE, 4)
    for seed, fine in enumerate(brains()):
        truth, own = ifft(resize(fft(fine, 2), SHAPE), 2) / 2, []
        spokes = NUFFT(SHAPE, SPOKES.float())(maps * truth)
        noise = add_noise(spokes, snr_db, np.random.default_rng(seed)) - spokes
        for delay in delays:
            played = torch.from_numpy(delayed(k.numpy(), delay * (-1) ** seed)).float()
            kspace = NUFFT(FINE, played / 2)(birdcage(FINE, 4) * fine) / 2 + noise
            pattern = Pattern(SHAPE, trajectory=k.float())
            scan = Acquisition(kspace, pattern, Grid.of(SHAPE), maps=maps)
            image = kweave.configure(f"{METHODS[method]} monitor=false")(scan).image
            own.append(quality(image.numpy(), truth.numpy(), 2)["psnr"])
        scores.append(np.mean(own))
    return np.array(scores)


def tuned(method, delays=(0.0,), constraints=None, in_out=False):
    limits = Limits(HARDWARE, EDGE, constraints or Constraints())
    best = best_spiral(
        lambda s: psnr(s.shots(limits, SHOTS, SAMPLES), method, delays).mean(), in_out=in_out
    )
    return f"reach {best.reach}, power {best.power}, pace {best.pace}", best.shots(
        limits, SHOTS, SAMPLES
    )


def row(name, k):
    late = (DELAY, -DELAY)
    return [name, *(f"{psnr(k, m, d).mean():.2f}" for m in METHODS for d in ((0.0,), late))]


def main(folders):
    recipes = [f"experiment=learn_robust seed={seed}" for seed in range(3)]
    runs = [kweave.load(Path(folder)) for folder in folders] or [
        kweave.run(recipe, write=False) for recipe in (*recipes, "experiment=learn_quick")
    ]
    rest = Constraints(start="centre", zero_initial_speed=True)
    spirals = {
        "Spiral for CG": tuned("CG"),
        "Spiral from rest for CG": tuned("CG", constraints=rest),
        "Spiral for delays": tuned("CG", (DELAY,)),
        "In-out spiral for delays": tuned("CG", (DELAY,), in_out=True),
        "Spiral for TV": tuned("TV"),
    }
    rows = [row("Radial", SPOKES)]
    rows += [row(f"{name}: {shape}", k) for name, (shape, k) in spirals.items()]
    rows += [row(r.command, torch.tensor(r.arrays["trajectory"]) * np.pi / EDGE) for r in runs]
    header = ["Trajectory", "CG", "CG, ±2 µs", "TV", "TV, ±2 µs"]
    table("Mean PSNR in dB on five real brains", header, rows)


if __name__ == "__main__":
    main(sys.argv[1:])
