"""One gradient of a CG-SENSE image's error with respect to the trajectory.

Each way runs in a process of its own, which gives its peak memory.
"""

import json
import sys
import tempfile
from collections import deque
from importlib.util import find_spec
from itertools import islice
from pathlib import Path

import numpy as np
import torch
from harness import best_of, process, table

from kweave.learning.interpolation import InterpolatingNUFFT
from kweave.operators import NUFFT, Coils, Identity
from kweave.phantoms.brain import brain
from kweave.phantoms.physics import birdcage, smooth_phase
from kweave.regularizers import Quadratic, Term
from kweave.sampling.trajectories import radial
from kweave.solvers import Problem
from kweave.solvers.cg import cg
from kweave.solvers.implicit import minimizer

FULL, SMALL = (320, 8, 16, 1280), (48, 4, 8, 96)
WEIGHT, ITERATIONS = 1e-3, 20
# At this weight 20 iterations converge, so that all ways must give the same gradient.
CONVERGING = 10.0


def implicit(image, maps, points, weight, iterations):
    A = NUFFT(image.shape, points) @ Coils(maps)
    terms = [Term(weight, Identity(image.shape), Quadratic())]
    return minimizer(Problem(A, A(image), terms), max_iter=iterations)


def interpolating(image, maps, points, weight, iterations):
    A = InterpolatingNUFFT(image.shape, points, "kaiser_bessel") @ Coils(maps)
    problem = Problem(A, A(image), [Term(weight, Identity(image.shape), Quadratic())])
    return deque(islice(cg(problem, problem.zeros()), iterations), maxlen=1)[0]


def mirtorch(image, maps, points, weight, iterations):
    from mirtorch.alg import CG
    from mirtorch.linear import Identity, NuSense

    # Its "ortho" scales by the oversampled grid, whatever grid the back end really takes.
    gain = 2.0**image.ndim
    A = NuSense(maps[None], points.reshape(-1, 2).T[None], eps=1e-4)
    hessian = A.H * A + weight / gain * Identity(A.size_in)
    solver = CG(hessian, max_iter=iterations, tol=0, backward_mode="unrolled")
    b = A.H * (A * image[None, None])
    return solver.run(torch.zeros_like(b), b)[0, 0]


WAYS = {"implicit": implicit, "mirtorch": mirtorch, "interpolating": interpolating}


def setting(size, coils, shots, samples):
    """Return an image, maps, and spokes that are bent a little, as they are early in training."""
    shape = (size, size)
    spokes = radial(shape, shots=shots, samples=samples).samples
    bend = torch.sin(torch.linspace(0, 12, samples)[:, None] + torch.arange(shots)[:, None, None])
    image = brain(shape, 0) * smooth_phase(shape, np.random.default_rng(0))
    return image, birdcage(shape, coils), (0.95 * spokes + 0.05 * bend).float()


def gradient(way, image, maps, points, weight=WEIGHT, iterations=ITERATIONS):
    points = points.clone().requires_grad_()
    found = WAYS[way](image, maps, points, weight, iterations)
    (found - image).abs().square().sum().backward()
    return points.grad, found.detach()


def child(way, iterations, repeats, file):
    arrays = setting(*FULL)
    seconds, (_, image) = best_of(
        int(repeats), lambda: gradient(way, *arrays, WEIGHT, int(iterations))
    )
    np.save(file, image.numpy())
    print(json.dumps(seconds))


def distance(found, expected):
    return float(np.linalg.norm(found - expected) / np.linalg.norm(expected))


def main():
    cases = [
        ("kweave, implicit", "implicit", ITERATIONS, 3),
        ("kweave, implicit", "implicit", 200, 2),
        ("MIRTorch, unrolled", "mirtorch", ITERATIONS, 3),
        ("autograd through interpolation", "interpolating", ITERATIONS, 1),
    ]
    small, rows, ours = setting(*SMALL), [], None
    expected = gradient("implicit", *small, CONVERGING)[0]
    with tempfile.TemporaryDirectory() as folder:
        for label, way, iterations, repeats in cases:
            if way == "mirtorch" and find_spec("mirtorch") is None:
                continue
            file = Path(folder, "image.npy")
            _, peak, output = process([sys.executable, __file__, way, iterations, repeats, file])
            seconds, image = json.loads(output.splitlines()[-1]), np.load(file)
            ours = ours or (seconds, image)
            mismatch = distance(gradient(way, *small, CONVERGING)[0], expected)
            assert mismatch < 1e-2, f"{label} gives another gradient: {mismatch:.2g}"
            apart = distance(image, ours[1])
            assert apart < 0.02 or iterations != ITERATIONS, f"{label} gives another image"
            rows.append([label, iterations, seconds, seconds / ours[0], peak, mismatch])
    header = [
        "Way",
        "CG iterations",
        "Seconds",
        "Times ours",
        "Peak GB",
        "Converged gradients differ",
    ]
    table("One gradient at 320 x 320, 8 coils, 16 x 1280 samples", header, rows)


if __name__ == "__main__":
    child(*sys.argv[1:]) if len(sys.argv) > 1 else main()
