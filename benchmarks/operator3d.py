"""The 3D non-Cartesian SENSE operator and its gradient by the trajectory, beside mri-nufft.

Both get the same maps, spokes and tolerance, and FINUFFT. A time is the median of three warm calls.
"""

import math
import sys
import time
import warnings
from importlib.util import find_spec

import numpy as np
import torch
from harness import table

from kweave.operators import NUFFT, Coils
from kweave.phantoms.brain import brain
from kweave.phantoms.physics import birdcage
from kweave.sampling.trajectories import radial

SHAPE, SPOKES, COILS, TOLERANCE = (96, 96, 96), 3000, 8, 1e-4


def ours(image, maps, points):
    A = NUFFT(SHAPE, points, TOLERANCE) @ Coils(maps)
    y = A(image)

    def gradient():
        moved = points.clone().requires_grad_()
        (NUFFT(SHAPE, moved, TOLERANCE) @ Coils(maps))(image).abs().square().sum().backward()
        return moved.grad

    return [lambda: A(image), lambda: A.H(y), lambda: A.gram(image), gradient]


def theirs(image, maps, points):
    from mrinufft import get_operator

    warnings.filterwarnings("ignore", module="mrinufft")
    cycles = (points / math.tau).numpy()
    keys = {"n_coils": COILS, "smaps": maps.numpy(), "eps": TOLERANCE, "squeeze_dims": False}
    A, x = get_operator("finufft")(cycles, SHAPE, **keys), image.numpy()[None, None]
    y, learned = A.op(x), get_operator("finufft", wrt_traj=True)(cycles, SHAPE, **keys)

    def gradient():
        learned.samples.grad = None
        learned(image[None, None]).abs().square().sum().backward()
        return learned.samples.grad

    return [lambda: A.op(x), lambda: A.adj_op(y), lambda: A.adj_op(A.op(x)), gradient]


def timed(work):
    """Return the median seconds, and the result at a norm of 1: the tools' scales differ."""
    result, times = np.asarray(work()).ravel(), []
    for _ in range(3):
        started = time.perf_counter()
        work()
        times.append(time.perf_counter() - started)
    return float(np.median(times)), result / np.linalg.norm(result.astype(np.complex128))


def main():
    if not find_spec("mrinufft"):
        sys.exit("mri-nufft is not installed.")
    points = radial(SHAPE, shots=SPOKES).samples.float().reshape(-1, 3)
    arrays = (brain(SHAPE, 0) + 0j).to(torch.complex64), birdcage(SHAPE, COILS), points
    rows = []
    names = ["A", "A'", "A'A", "The gradient of |Ax|^2"]
    for name, *pair in zip(names, ours(*arrays), theirs(*arrays), strict=True):
        (own, found), (other, expected) = map(timed, pair)
        rows.append([name, own, other, other / own, float(np.linalg.norm(found - expected))])
    header = ["", "kweave, s", "mri-nufft, s", "times kweave's", "difference"]
    table(f"96 x 96 x 96, {COILS} coils, {SPOKES} spokes", header, rows)


if __name__ == "__main__":
    main()
