"""Learned lines at R = 4 on real heads, beside regular and random lines tuned on those same heads.

    python benchmarks/lines.py [RUN ...]

Without run folders, it trains three seeds of learn_lines on built-in brains. Every mask has the
same number of lines, and the default reconstruction, with coil maps from the mask's own centre.
"""

import sys
from functools import cache

import heads
import numpy as np
import torch
from harness import DATA, table

import kweave
from kweave.io.arrays.cfl import read_cfl
from kweave.learning.masks import Budget
from kweave.operators import Grid
from kweave.operators.fourier.fft import fft, ifft, resize
from kweave.phantoms.physics import add_noise, birdcage
from kweave.reporting.metrics import quality

SHAPE, DRAWS = (230, 180), 2


@cache
def scans():
    """Return the full k-space of a real 8-coil head, and of real images under simulated coils."""
    measured = torch.from_numpy(read_cfl(DATA / "brain-8ch/full").squeeze()).movedim(-1, 0)
    images = (resize(image, SHAPE) for image in heads.real((230, 230))[:2])
    simulated = [
        add_noise(fft(birdcage(SHAPE, 8) * image, 2), 30, np.random.default_rng(seed))
        for seed, image in enumerate(images)
    ]
    return {"Real coils": [measured], "Simulated coils": simulated}


def psnr(mask, group):
    """Return the mean PSNR within the object, against the root sum of squares of all lines."""
    scores = []
    for kspace in scans()[group]:
        image = np.abs(kweave.reconstruct(kspace * mask, ["monitor=false"]).image)
        scores.append(quality(image, ifft(kspace, 2).norm(dim=0).numpy(), 2)["psnr_object"])
    return float(np.mean(scores))


def main(folders):
    command = f"experiment=learn_lines data.shape=[{SHAPE[0]},{SHAPE[1]}]"
    runs = [*map(kweave.load, folders)]
    runs = runs or [kweave.run(f"{command} seed={seed}", write=False) for seed in range(3)]
    count, designs = int(runs[0].metrics["readouts"]), {}
    for calibration in (12, 24):
        budget = Budget(Grid.of(SHAPE), SHAPE[:1], count, calibration)
        for seed in range(DRAWS):
            for name, mask in budget.hand_designs(np.random.default_rng(seed)):
                key = (
                    name if name.startswith("regular") else f"{name}, centre {calibration}, {seed}"
                )
                designs[key] = mask
    rows = []
    for kind in ("regular", "random"):
        own = {name: mask for name, mask in designs.items() if name.startswith(kind)}
        best = [max((psnr(m, group), name) for name, m in own.items()) for group in scans()]
        print(*best, sep="\n")
        rows.append([f"The best of {len(own)} {kind}", *(f"{score:.2f}" for score, _ in best)])
    for run in runs:
        scores = (psnr(torch.tensor(run.arrays["mask"]), group) for group in scans())
        rows.append([f"Learned, seed {run.config['seed']}", *(f"{s:.2f}" for s in scores)])
    table(f"PSNR in dB within the head, from {count} lines", ["Lines", *scans()], rows)


if __name__ == "__main__":
    main(sys.argv[1:])
