"""LORAKS against its plain form and against BART's SAKE, and its memory.

Arguments choose among the parts `plain`, `sake` and `memory`; none runs all three. `--whole` gives
SAKE all of k-space and not its centre, which can take a quarter of an hour.
"""

import sys
import tempfile
import time

import numpy as np
import scipy.io
import torch
from harness import DATA, HAS_BART, bart, best_of, kweave_process, table

from kweave.io.arrays.cfl import read_cfl
from kweave.operators.fourier.fft import FFT, fft, ifft, resize
from kweave.operators.grid import Grid
from kweave.operators.liftings import SMatrix
from kweave.operators.linalg import norm
from kweave.phantoms.physics import birdcage
from kweave.phantoms.shepp_logan import shepp_logan
from kweave.regularizers.loraks import Loraks
from kweave.sampling.masks import poisson
from kweave.solvers import Problem, solve
from kweave.solvers.loraks import loraks, loraks_svd

TARGET = 0.10
SAKE_ITERATIONS = 15


def pose(kspace, mask, rank):
    grid = Grid(tuple(kspace.shape), "cyx"[-kspace.ndim :])
    penalty = Loraks(1.0, SMatrix(grid, 3), rank, exact=True)
    return Problem(FFT(grid.spatial, mask), mask * kspace, [penalty])


def error(found, truth):
    return norm(found - truth) / norm(truth)


def plain():
    file = scipy.io.loadmat(DATA / "loraks/T2_single_channel.mat")
    kspace = torch.from_numpy(np.ascontiguousarray(file["kData"] / abs(file["kData"]).max(), "c8"))
    mask, truth = torch.from_numpy(file["kMaskRand2"] != 0).contiguous(), ifft(kspace, 2)

    def reach_target(solver):
        problem = pose(kspace, mask, 35)
        for count, x in enumerate(solver(problem, problem.first_image), 1):
            if error(x, truth) < TARGET:
                return count, x
            assert count < 500, f"{solver.__name__} does not reach {TARGET}"
        return None

    runs = {
        "solver=loraks": best_of(3, lambda: reach_target(loraks)),
        "solver=loraks_svd": best_of(1, lambda: reach_target(loraks_svd)),
    }
    (fastest, (_, fast)), (_, (_, slow)) = runs.values()
    assert error(fast, slow) < TARGET / 2, "the two solvers disagree"
    table(
        f"S-LORAKS on the T2 brain, radius 3 and rank 35, to an NRMSE of {TARGET}",
        ["Solver", "Iterations", "Seconds", "Relative", "NRMSE"],
        [[name, n, s, s / fastest, error(x, truth)] for name, (s, (n, x)) in runs.items()],
    )


def sake():
    scan = torch.from_numpy(np.array(read_cfl(DATA / "brain-8ch/full.cfl"))).squeeze()
    scan = (scan / scan.abs().max()).permute(2, 0, 1).contiguous()
    for shape in [(230, 180)] if "--whole" in sys.argv else [(64, 64), (230, 180)]:
        kspace = resize(scan, shape)
        mask = poisson(shape, np.random.default_rng(0), acceleration=3, calibration=1).mask
        started = time.perf_counter()
        problem = pose(kspace, mask, None)
        solution = solve(problem, loraks, problem.first_image, tol=3e-4)
        seconds = time.perf_counter() - started
        rows = [
            ["zero-filled", 0.0, error(problem.y, kspace)],
            ["kweave, loraks_s on defaults", seconds, error(fft(solution.x, 2), kspace)],
        ]
        if HAS_BART and ("--whole" in sys.argv or shape == (64, 64)):
            command = f"sake -i {SAKE_ITERATIONS} -s 0.22"
            seconds, _, out = bart(f"{command} k", k=problem.y.permute(1, 2, 0)[None].numpy())
            found = torch.from_numpy(np.array(out)).squeeze().permute(2, 0, 1)
            # SAKE ends on its low-rank step: take that, or the samples put back, if better.
            nrmse = min(error(k, kspace) for k in (found, torch.where(mask, kspace, found)))
            rows.append([f"bart {command}", seconds, nrmse])
        title = f"The 8-coil brain at {shape[0]} x {shape[1]}, a third sampled, no calibration"
        table(title, ["Method", "Seconds", "NRMSE"], rows)


def memory():
    with tempfile.TemporaryDirectory() as folder:
        np.save(f"{folder}/scan.npy", fft(birdcage((320, 320), 8) * shepp_logan((320, 320)), 2))
        scan = f"data=kspace data.path={folder}/scan.npy data.axes=cyx coils=none sampling=poisson"
        _, peak, _ = kweave_process(*scan.split(), "regularizer=loraks_s", "solver.max_iter=5")
    table("Eight channels at 320 x 320", ["Command", "Peak GB"], [["regularizer=loraks_s", peak]])


if __name__ == "__main__":
    chosen = [part for part in (plain, sake, memory) if part.__name__ in sys.argv]
    for part in chosen or (plain, sake, memory):
        if part is memory or DATA.is_dir():
            part()
        else:
            print(f"{part.__name__}: skipped, since {DATA} is absent. Set KWEAVE_TEST_DATA.")
