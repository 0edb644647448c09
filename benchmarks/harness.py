"""What the benchmarks share: timing, peak memory, BART, and the printed table."""

import json
import os
import platform
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from kweave.io.arrays.cfl import read_cfl, write_cfl

DATA = Path(os.environ.get("KWEAVE_TEST_DATA", Path(__file__).parents[2] / "shared" / "data"))
HAS_BART = shutil.which("bart") is not None


def best_of(repeats, work):
    """Return the shortest time of `work()` in seconds, and its last result."""
    times = []
    for _ in range(repeats):
        started = time.perf_counter()
        result = work()
        times.append(time.perf_counter() - started)
    return min(times), result


def process(command, cwd=None):
    """Run a command. Return its wall time in seconds, its peak memory in GB, and its output."""
    # A child's peak starts at its parent's, so a small process in between does the measuring.
    measure = (
        "import json, resource, subprocess, sys, time; started = time.perf_counter();"
        "out = subprocess.run(sys.argv[1:], stdout=subprocess.PIPE, text=True, check=True).stdout;"
        "peak = resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss;"
        "print(json.dumps([time.perf_counter() - started, peak, out]))"
    )
    arguments = [sys.executable, "-S", "-c", measure, *map(str, command)]
    done = subprocess.run(arguments, cwd=cwd, stdout=subprocess.PIPE, check=True)
    seconds, peak, output = json.loads(done.stdout)
    return seconds, peak / (1e9 if sys.platform == "darwin" else 1e9 / 1024), output


def kweave_process(*overrides):
    """Run the command. Return its wall time, its peak memory in GB, and its metrics."""
    with tempfile.TemporaryDirectory() as folder:
        command = [sys.executable, "-m", "kweave", *overrides, f"hydra.run.dir={folder}"]
        seconds, peak, _ = process(command)
        return seconds, peak, json.loads(Path(folder, "metrics.json").read_text())


def bart(command, repeats=1, **arrays):
    """Run `bart COMMAND out` on arrays in BART's dimensions, which the command names.

    Return the shortest wall time, the peak memory in GB, and the array `out`.
    """
    with tempfile.TemporaryDirectory() as folder:
        for name, array in arrays.items():
            write_cfl(Path(folder, name), array)
        runs = [process(["bart", *command.split(), "out"], folder) for _ in range(repeats)]
        seconds, peak, _ = min(runs)
        return seconds, peak, read_cfl(Path(folder, "out"))


def table(title, header, rows):
    """Print a Markdown table, with the machine that it was measured on."""
    cells = [[f"{v:.3g}" if isinstance(v, float) else str(v) for v in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(header, *cells, strict=True)]
    print(f"\n{title} ({os.cpu_count()} cores, {platform.machine()})\n")
    for row in [header, ["-" * width for width in widths], *cells]:
        print("| " + " | ".join(map(str.ljust, row, widths)) + " |", flush=True)
