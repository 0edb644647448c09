"""One gradient of a CG-SENSE image's error with respect to the trajectory, to a stated accuracy.

Each way takes the fewest iterations that bring it within 1 % of the converged gradient, and runs
in a process of its own, which gives its peak memory. `learning.py search` finds those numbers.
"""

import json
import sys
import tempfile
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import torch
from harness import best_of, process, table

from kweave.operators import NUFFT, Coils, Identity
from kweave.phantoms.brain import brain
from kweave.phantoms.physics import birdcage, smooth_phase
from kweave.regularizers import Quadratic, Term
from kweave.sampling.trajectories import radial
from kweave.solvers import Problem
from kweave.solvers.implicit import minimizer

FULL, WEIGHT, ACCURACY = (320, 8, 16, 1280), 0.1, 0.01
# Ours is accurate enough after 25 iterations, but counts as converged only from 27.
LADDER = (27, 31, 35, 39, 44, 50, 56, 62, 70, 80)


def ours(image, maps, points, iterations, precondition=True):
    A = NUFFT(image.shape, points) @ Coils(maps)
    problem = Problem(A, A(image), [Term(WEIGHT, Identity(image.shape), Quadratic())])
    return minimizer(problem, max_iter=iterations, precondition=precondition)


def ours_plain(*arguments):
    return ours(*arguments, precondition=False)


def mirtorch(image, maps, points, iterations, unrolled=True):
    from mirtorch.alg import CG
    from mirtorch.linear import Identity, NuSense, NuSenseGram

    # Its "ortho" scales by the oversampled grid, whatever grid the back end really takes.
    weight, points = WEIGHT / 2.0**image.ndim, points.reshape(-1, 2).T[None]
    A, image = NuSense(maps[None], points, eps=1e-4), image[None, None]
    shift, zero = weight * Identity(A.size_in), torch.zeros_like(image)
    if unrolled:
        solver = CG(A.H * A + shift, max_iter=iterations, tol=0, backward_mode="unrolled")
        return solver.run(zero, A.H * (A * image))[0, 0]
    # Its implicit mode holds the operator constant, so the residual has to carry the trajectory.
    gram = NuSenseGram(maps[None], points.detach(), eps=1e-4)
    solver, y = CG(gram + shift, max_iter=iterations, tol=0), A * image
    with torch.no_grad():
        x = solver.run(zero, A.H * y)
    residual = A.H * (y - A * x) - weight * x

    class Solved(torch.autograd.Function):
        forward = staticmethod(lambda _, residual: x.clone())
        backward = staticmethod(lambda _, upstream: solver.run(zero, upstream))

    return Solved.apply(residual)[0, 0]


def mirtorch_implicit(*arguments):
    return mirtorch(*arguments, unrolled=False)


WAYS = {
    "kweave": (ours, 27),
    "kweave, no preconditioner": (ours_plain, 39),
    "MIRTorch, unrolled": (mirtorch, 62),
    "MIRTorch, with the implicit formula written by hand": (mirtorch_implicit, 39),
}


def setting(size, coils, shots, samples):
    """Return an image, maps, and spokes that are bent a little, as they are early in training."""
    shape = (size, size)
    spokes = radial(shape, shots=shots, samples=samples).samples
    bend = torch.sin(torch.linspace(0, 12, samples)[:, None] + torch.arange(shots)[:, None, None])
    image = brain(shape, 0) * smooth_phase(shape, np.random.default_rng(0))
    return image, birdcage(shape, coils), (0.95 * spokes + 0.05 * bend).float()


def gradient(way, iterations, image, maps, points):
    points = points.clone().requires_grad_()
    (way(image, maps, points, iterations) - image).abs().square().sum().backward()
    return points.grad.numpy()


def converged():
    image, maps, points = setting(*FULL)
    return gradient(
        ours, 45, image.to(torch.complex128), maps.to(torch.complex128), points.double()
    )


def distance(found, expected):
    return float(np.linalg.norm(found - expected) / np.linalg.norm(expected))


def installed():
    return [name for name in WAYS if "MIRTorch" not in name or find_spec("mirtorch")]


def search():
    expected, arrays = converged(), setting(*FULL)
    for name in installed():
        for count in LADDER:
            error = distance(gradient(WAYS[name][0], count, *arrays), expected)
            print(f"{name}: {count} iterations, error {error:.3g}", flush=True)
            if error <= ACCURACY:
                break


def child(name, file):
    arrays = setting(*FULL)
    seconds, found = best_of(2, lambda: gradient(*WAYS[name], *arrays))
    np.save(file, found)
    print(json.dumps(seconds))


def main():
    expected, rows = converged(), []
    with tempfile.TemporaryDirectory() as folder:
        for name in installed():
            file = Path(folder, "gradient.npy")
            _, peak, output = process([sys.executable, __file__, name, file])
            seconds, error = json.loads(output.splitlines()[-1]), distance(np.load(file), expected)
            assert error <= ACCURACY, f"{name} gives another gradient: {error:.2g}"
            ratio = seconds / rows[0][3] if rows else 1.0
            rows.append([name, WAYS[name][1], error, seconds, ratio, peak])
    header = ["Way", "CG iterations", "Error", "Seconds", "Times ours", "Peak GB"]
    table(f"One gradient at 320 x 320, 8 coils, 16 x 1280 samples, weight {WEIGHT}", header, rows)


if __name__ == "__main__":
    {0: main, 1: lambda _: search(), 2: child}[len(sys.argv) - 1](*sys.argv[1:])
