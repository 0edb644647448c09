"""What a sweep costs beyond its solves, its memory, and the dashboard of 500 runs."""

import csv
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import psutil
from harness import process, table

KWEAVE = [sys.executable, "-m", "kweave"]
SMALL = ["data.shape=[64,64]", "solver.max_iter=10"]
GRID = ["strength=0.25,0.5,1,2,4", "solver=fista,pogm", "regularizer=wavelet", "seed=range(10)"]


def sweep(folder, *overrides):
    """Return the wall time, the rows, and the resident memory in MB after each job."""
    command = [*KWEAVE, "-m", *SMALL, *GRID, *overrides, f"hydra.sweep.dir={folder}"]
    started = time.perf_counter()
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as child:
        jobs = (line for line in child.stdout if line.startswith("job "))
        memory = [psutil.Process(child.pid).memory_info().rss / 1e6 for _ in jobs]
    seconds = time.perf_counter() - started
    assert child.returncode == 0
    with (folder / "results.csv").open(encoding="utf-8", newline="") as file:
        return seconds, list(csv.DictReader(file)), memory


def multiply(source, target):
    """Make 500 runs of 100, each with its own noisy image of 256 x 256."""
    rng = np.random.default_rng(0)
    for n in range(5):
        shutil.copytree(source, target / str(n))
    for path in [*target.glob("*/*/image.npy"), *target.glob("*/*/reference.npy")]:
        noise = 0.01 * rng.standard_normal((256, 256), np.float32) * (path.stem == "image")
        np.save(path, np.load(path).repeat(4, 0).repeat(4, 1) + noise)


def main(scratch):
    seconds, rows, memory = sweep(scratch / "serial")
    solves, jobs = (sum(float(row[k]) for row in rows) for k in ("solve_seconds", "total_seconds"))
    figures = [
        ["serial: wall time, s", seconds],
        ["a job beyond its solve, with simulation and start-up, s", (seconds - solves) / 100],
        ["a job beyond its solve and simulation, with start-up, s", (seconds - jobs) / 100],
        [
            "memory after jobs 10, 50 and 100, MB",
            ", ".join(f"{memory[n]:.0f}" for n in (9, 49, 99)),
        ],
        ["again, all skipped: wall time, s", sweep(scratch / "serial")[0]],
    ]
    try:
        import hydra_plugins.hydra_joblib_launcher  # noqa: F401
    except ImportError:
        print("joblib's launcher is not installed")
    else:
        seconds, others, _ = sweep(scratch / "parallel", "hydra/launcher=joblib")
        pairs = zip(rows, others, strict=True)
        gap = max(abs(float(a["nrmse"]) / float(b["nrmse"]) - 1) for a, b in pairs)
        assert gap < 1e-5
        figures += [["joblib: wall time, s", seconds], ["joblib: largest change in NRMSE", gap]]
    multiply(scratch / "serial", scratch / "many")
    seconds, _, _ = process([*KWEAVE, "report", scratch / "many"])
    size = (scratch / "many/index.html").stat().st_size / 1e6
    figures += [["dashboard of 500 runs: to build, s", seconds], ["its size, MB", size]]
    table("A sweep of 100 jobs: 64 x 64, 8 coils, 10 iterations", ["figure", "value"], figures)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        main(Path(folder))
