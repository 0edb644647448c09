"""Thirty CG-SENSE iterations beside BART, MIRTorch and SigPy, set-up included.

Every tool gets the same data, maps and weight, in a process of its own. Python tools are timed
inside that process, without their imports; BART is timed as a whole, as it starts in milliseconds.

    python benchmarks/cg_sense.py [2d] [3d] [fresh]
"""

import sys
import tempfile
from importlib import import_module
from importlib.util import find_spec
from pathlib import Path

import numpy as np
from harness import HAS_BART, bart, best_of, kweave_process, process, table

ITERATIONS, WEIGHT = 30, 0.01
#: Shape, spokes, samples on a spoke, timed repeats, and the Python peers.
CASES = {
    "2d": ((320, 320), 96, 640, 5, ["mirtorch", "sigpy"]),
    "3d": ((128, 128, 128), 4096, 256, 1, []),
}


def with_kweave(kspace, maps, trajectory):
    import torch

    from kweave.operators import NUFFT, Coils, Identity
    from kweave.regularizers import Quadratic, Term
    from kweave.solvers import Problem, solve
    from kweave.solvers.cg import cg

    shape = maps.shape[1:]
    A = NUFFT(shape, trajectory) @ Coils(torch.from_numpy(maps))
    problem = Problem(A, torch.from_numpy(kspace), [Term(WEIGHT, Identity(shape), Quadratic())])
    return solve(problem, cg, max_iter=ITERATIONS).x.numpy()


def with_mirtorch(kspace, maps, trajectory):
    import torch
    from mirtorch.alg import CG
    from mirtorch.linear import Identity, NuSense, NuSenseGram

    maps = torch.from_numpy(maps)[None]
    points = torch.from_numpy(trajectory).flatten(0, 1).T.contiguous()[None]
    # Its orthonormal scale refers to the grid that is oversampled twice along each axis.
    gain = 2.0 ** (points.shape[1] / 2)
    b = NuSense(maps, points, eps=1e-4).H * torch.from_numpy(kspace).flatten(1)[None] / gain
    gram = NuSenseGram(maps, points, eps=1e-4)
    normal = gram + WEIGHT / gain**2 * Identity(gram.size_in)
    return CG(normal, max_iter=ITERATIONS, tol=0).run(torch.zeros_like(b), b)[0, 0].numpy()


def with_sigpy(kspace, maps, trajectory):
    from sigpy.mri.app import SenseRecon

    cycles = trajectory * np.float32(maps.shape[1:]) / np.float32(2 * np.pi)
    settings = {"lamda": WEIGHT, "max_iter": ITERATIONS, "show_pbar": False}
    return SenseRecon(kspace, maps, coord=cycles, **settings).run()


def with_bart(kspace, maps, trajectory, repeats):
    cycles = np.zeros((3, *trajectory.shape[1::-1]))
    cycles[: maps.ndim - 1] = (trajectory * maps.shape[1:] / (2 * np.pi)).T
    return bart(
        f"pics -d0 -w1 -l2 -r{WEIGHT} -i{ITERATIONS} -t points kspace maps",
        repeats,
        points=cycles,
        kspace=kspace.T[None],
        maps=np.moveaxis(maps, 0, -1).reshape(*(*maps.shape[1:], 1)[:3], -1),
    )


def simulate(shape, shots, samples):
    from kweave.operators import NUFFT, Coils
    from kweave.phantoms.brain import brain
    from kweave.phantoms.physics import add_noise, birdcage
    from kweave.sampling.trajectories import radial

    maps, trajectory = birdcage(shape, 8), radial(shape, shots=shots, samples=samples).samples
    clean = (NUFFT(shape, trajectory) @ Coils(maps))(brain(shape, seed=0))
    kspace = add_noise(clean, 35, np.random.default_rng(0))
    return {
        "kspace": kspace.numpy(),
        "maps": maps.numpy(),
        "trajectory": trajectory.float().numpy(),
    }


def worker(tool, folder, repeats):
    problem, solver = dict(np.load(Path(folder, "problem.npz"))), globals()[f"with_{tool}"]
    own = {"kweave": ["kweave.solvers.cg"], "mirtorch": ["mirtorch.alg", "mirtorch.linear"]}
    for module in ["finufft", *own.get(tool, [])]:  # a single solve would otherwise pay for them
        import_module(module)
    seconds, image = best_of(repeats, lambda: solver(**problem))
    np.save(Path(folder, "image.npy"), image)
    print(seconds)


def race(case):
    shape, shots, samples, repeats, peers = CASES[case]
    problem, results = simulate(shape, shots, samples), {}
    with tempfile.TemporaryDirectory() as folder:
        np.savez(Path(folder, "problem.npz"), **problem)
        for tool in ["kweave", *filter(find_spec, peers)]:
            count = min(repeats, 2) if tool == "sigpy" else repeats
            _, peak, output = process([sys.executable, __file__, "--worker", tool, folder, count])
            results[tool] = float(output.split()[-1]), peak, np.load(Path(folder, "image.npy"))
    if HAS_BART:
        results["bart"] = with_bart(**problem, repeats=repeats)
    ours, _, reference = results["kweave"]
    rows = []
    for tool, (seconds, peak, image) in results.items():
        image = image.reshape(shape)
        scale = np.vdot(image, reference) / np.vdot(image, image)
        difference = float(np.linalg.norm(scale * image - reference) / np.linalg.norm(reference))
        rows.append([tool, seconds, seconds / ours, peak, difference])
    header = ["tool", "seconds", "times kweave's", "peak GB", "difference from kweave"]
    table(f"CG-SENSE, {' x '.join(map(str, shape))}, 8 coils, {shots} x {samples}", header, rows)
    if max(row[-1] for row in rows) > 0.03:
        sys.exit("The answers differ by more than 3 %.")


def fresh(repeats=4):
    """Time the first solve of a new process, without imports. The tools take turns."""
    rounds = []
    with tempfile.TemporaryDirectory() as folder:
        np.savez(Path(folder, "problem.npz"), **simulate(*CASES["2d"][:3]))
        peers = list(filter(find_spec, ["mirtorch"]))
        for _ in range(repeats):
            ours = kweave_process("experiment=cg_sense", "report=false")[2]["solve_seconds"]
            runs = (process([sys.executable, __file__, "--worker", p, folder, 1]) for p in peers)
            rounds.append([ours, *(float(output.split()[-1]) for *_, output in runs)])
    seconds = np.median(rounds, 0).tolist()
    rows = [[*row, row[1] / seconds[0]] for row in zip(["kweave", *peers], seconds, strict=True)]
    table("CG-SENSE, 320 x 320, in a new process", ["tool", "seconds", "times kweave's"], rows)


if __name__ == "__main__":
    if sys.argv[1:2] == ["--worker"]:
        worker(sys.argv[2], sys.argv[3], int(sys.argv[4]))
    else:
        for part in sys.argv[1:] or [*CASES, "fresh"]:
            fresh() if part == "fresh" else race(part)
