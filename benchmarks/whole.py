"""From the file to the result: the whole command, beside BART's ``ecalib`` and ``pics``.

    python benchmarks/whole.py [ball] [series] [stack] [step] [volume] [slice] [scaling] [patient]
        [--tools kweave bartorch bart] [--keep FOLDER]

Without rows, the first four run. A time is the median of three runs, or a single run if that takes
over half a minute. ``--keep`` stores the scans and the times, so that each tool can run alone.
"""

import argparse
import compileall
import json
import os
import pickle
import subprocess
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import scans
import torch
from harness import DATA, HAS_BART, kweave_process, process, table

import kweave
from kweave.clock import stages
from kweave.io.arrays.cfl import read_cfl, write_cfl
from kweave.operators import Convolution, Grid
from kweave.operators.kernels import haar
from kweave.regularizers.spatial import tv
from kweave.solvers.majorizers import smoothed
from kweave.solvers.splits import TermSplit

PEERS = {"bartorch": "BART 1.0", "bart": "bart on the path"}
SLICE = DATA / "brain-8ch" / "cartesian_ksp.npy"
#: BART's coil maps for each file of a row, whose number takes the place of {}.
MAPS = {
    "ball": [
        "nufft -i -t -d24:24:24 inner_spokes inner_kspace mean",
        "fft -u 7 mean centre",
        "resize -c 0 96 1 96 2 96 centre padded",
        "ecalib -m1 padded maps",
    ],
    "series": [
        "nufft -i -t -d48:48:1 inner_spokes inner_kspace mean",
        "fft -u 3 mean centre",
        "resize -c 0 192 1 192 centre padded",
        "ecalib -m1 padded maps",
    ],
    "stack": ["ecalib -m1 kspace{} maps{}"],
    "volume": ["ecalib -m1 kspace maps"],
    "slice": ["ecalib -m1 kspace maps"],
}
#: Its options and its steps. They were chosen on smaller scans of another seed.
#: Past the most steps, the error hardly falls. Without -S, each slice would have its own scale.
PICS = {
    "ball": ("-e -l1 -r0.01 -p weights -t spokes", [100, 30]),
    "series": ("-u0.1 -C2 -R T:1024:0:0.02 -R T:3:0:0.004 -p weights -t spokes", [30, 100]),
    "stack": ("-S -l1 -r0.006", [30]),
    "volume": ("-l1 -r0.003", [30]),
    "slice": ("-l1 -r0.005", [30]),
}
RELEASE, LONG = "fb30813", 30
# BART 1.0 comes in a Python package, which runs its commands. The time to load that is not counted.
# The package puts FINUFFT in the place of BART's gridding, except for a series, which that refuses.
IN_PROCESS = """
import sys, time
from bartorch import _dispatch, _finufft
_dispatch.run_command(["version"])
if "T:1024" in sys.argv[-1]:
    _finufft.use_in_tools(False)
started = time.perf_counter()
for command in sys.argv[1:]:
    code, _, error = _dispatch.run_command(command.split())
    assert not code, f"{command}: {error}"
print(time.perf_counter() - started)
"""


def pics(row, steps):
    files = "kspace{} maps{} image{}" if row == "stack" else "kspace maps image"
    return f"pics {PICS[row][0]} -i{steps} {files}"


def repeated(run):
    """Return the median seconds and peak GB of a run, and the number of runs."""
    runs = [run()[:2]]
    runs += [run()[:2] for _ in range(2 * (runs[0][0] < LONG))]
    return [*np.median(runs, 0).tolist(), len(runs)]


def with_bart(tool, commands, folder, files=1):
    """Return the seconds and the peak GB. Several files are shared among processes, one a core."""
    workers = min(files, os.cpu_count())

    def work(first):
        own = [c.replace("{}", str(k)) for k in range(first, files, workers) for c in commands]
        threads = ["env", "OMP_NUM_THREADS=1", "MKL_NUM_THREADS=1"] * (workers > 1)
        if tool == "bart":
            script = " && ".join(f"bart {command}" for command in own)
            return process([*threads, "sh", "-c", script], folder)[:2]
        _, peak, output = process([*threads, sys.executable, "-c", IN_PROCESS, *own], folder)
        return float(output.split()[-1]), peak

    with ThreadPoolExecutor(workers) as pool:
        seconds, peaks = zip(*pool.map(work, range(workers)), strict=True)
    return max(seconds), sum(peaks)


def with_kweave(overrides, folder):
    """Return the seconds, the peak GB and the run."""
    command = [sys.executable, "-m", "kweave", "data=kspace", *overrides]
    seconds, peak, _ = process([*command, f"hydra.run.dir={folder}/run"])
    return seconds, peak, kweave.load(folder / "run")


def kept(path, make):
    if not path.exists():
        path.write_bytes(pickle.dumps(make()))
    return pickle.loads(path.read_bytes())


def race(row, tools, folder):
    scan = kept(folder / "scan.pickle", lambda: getattr(scans, row)(folder))
    record, files = folder / "times.json", len(scan.truth) if row == "stack" else 1
    times = json.loads(record.read_text()) if record.exists() else {}
    for tool in tools:
        if tool == "kweave":
            timing = repeated(partial(with_kweave, scan.overrides, folder))
            run = kweave.load(folder / "run")
            times[tool] = [*timing, scan.error(run.image)]
            spent = {stage: round(value, 1) for stage, value in stages(run.metrics).items()}
            print(f"{run.metrics['iterations']} iterations, {spent}")
        elif tool == "bartorch" or row == "series" or "bartorch" not in tools:
            maps = with_bart(tool, MAPS[row], folder, files)
            for steps in PICS[row][1]:
                seconds, peak, runs = repeated(
                    partial(with_bart, tool, [pics(row, steps)], folder, files)
                )
                names = [f"image{k}" for k in range(files)] if files > 1 else ["image"]
                image = np.stack([read_cfl(folder / name) for name in names]).squeeze()
                error = scan.error(np.moveaxis(image, -1, 0) if row == "series" else image)
                times[f"{PEERS[tool]}, {steps} steps"] = [
                    maps[0] + seconds,
                    max(maps[1], peak),
                    runs,
                    error,
                ]
        record.write_text(json.dumps(times))
    ours = times.get("kweave", [np.nan] * 4)
    rows = [[name, *own, own[0] / ours[0]] for name, own in times.items()]
    header = ["tool", "seconds", "peak GB", "runs", "error", "times kweave's"]
    table(f"The {row}, {' x '.join(map(str, scan.truth.shape))}", header, rows)
    if any(ours[3] > 1.05 * own[3] for own in times.values()):
        sys.exit("kweave's error is over 1.05 times that of BART.")


def step(folder):
    """A training step of learn_paper, beside the release's, which comes from the repository."""
    root = Path(__file__).parents[1]
    archive = subprocess.run(["git", "archive", RELEASE], cwd=root, capture_output=True)
    if archive.returncode:
        return print(f"the commit {RELEASE} is not in this repository.")
    subprocess.run(["tar", "-x"], cwd=folder, input=archive.stdout, check=True)
    keys = "task.steps=4 task.sets.validation=1 task.sets.test=1 task.baseline=false "
    keys += f"task.test_delay=null task.resume=false report=false hydra.run.dir={folder}/run"
    rows = []
    for name, tree in (("kweave", root), (RELEASE, folder)):
        python = ["env", f"PYTHONPATH={tree / 'src'}", sys.executable]
        peak = process([*python, "-m", "kweave", "experiment=learn_paper", *keys.split()])[1]
        history = kweave.load(folder / "run").history[1:]  # the first step loads the kernels
        seconds = float(np.median(np.diff([row["seconds"] for row in history])))
        rows.append(
            [name, seconds, peak, 3, history[-1]["loss"], seconds / (rows or [[0, seconds]])[0][1]]
        )
    header = ["code", "seconds", "peak GB", "steps", "last loss", "times kweave's"]
    return table("A training step of learn_paper", header, rows)


def one_slice(tools, folder, repeats=4):
    """The runs take turns, so that a change in the machine's speed meets them all."""
    write_cfl(folder / "kspace", np.load(SLICE).transpose(1, 2, 0)[:, :, None])
    commands = [*MAPS["slice"], pics("slice", 30)]
    runs = {"python -c 'import torch'": lambda: process([sys.executable, "-c", "import torch"])}
    for tool in tools:
        if tool == "kweave":
            runs[tool] = lambda: with_kweave([f"data.path={SLICE}"], folder)
        else:
            runs[PEERS[tool]] = lambda tool=tool: with_bart(tool, commands, folder)
    rounds = [[run()[:2] for run in runs.values()] for _ in range(repeats)]
    seconds, peaks = np.median(rounds, 0).T.tolist()
    rows = [[*row, row[1] / seconds[0]] for row in zip(runs, seconds, peaks, strict=True)]
    table(
        "One real slice, with its report",
        ["command", "seconds", "peak GB", "times the import"],
        rows,
    )


def scaling(folder):
    """A run's seconds after its start, and its memory beyond that of a run on next to nothing."""

    def cost(overrides):
        few = ["solver.max_iter=10", "solver.tol=0", "report=false"]
        runs = [kweave_process(*overrides, *few) for _ in range(2)]
        return np.min([[m["total_seconds"] - m["start_seconds"], peak] for _, peak, m in runs], 0)

    def scan(make, **sizes):
        return ["data=kspace", *make(folder, **sizes).overrides]

    cases = {
        "slices, 2 and 20": (2, lambda n: scan(scans.stack, slices=n, shape=(320, 160), coils=8)),
        "frames, 6 and 60": (
            6,
            lambda n: scan(scans.series, frames=n, size=96, spokes=13, coils=4),
        ),
        "spokes, 400 and 4,000": (400, lambda n: ["experiment=cg_sense", f"sampling.shots={n}"]),
    }
    floor, rows = cost(["data.shape=[16,16]"]) * [0, 1], []
    for name, (count, overrides) in cases.items():
        few, many = (cost(overrides(n)) - floor for n in (count, 10 * count))
        rows.append([name, *np.stack([few, many, many / few], 1).ravel().tolist()])
    table("Ten times the work", ["more", "seconds", "then", "ratio", "GB", "then", "ratio"], rows)


def patient(folder):
    """Two iterations at the size of Le 2017."""
    overrides = [*scans.patient(folder), "solver.max_iter=2", "monitor=false"]
    seconds, peak, run = with_kweave(overrides, folder)
    row = [seconds, peak, run.info["memory"]["estimate"] / 1e9]
    table(run.info["title"], ["seconds", "peak GB", "estimate"], [row])


def compile_kernels():
    """Only a first run compiles, and none of those that are timed should be it."""
    shape = (64, 128, 128)
    x, maps = torch.zeros(shape, dtype=torch.complex64), torch.ones(2, *shape) + 0j
    for sizes in ((1, 128, 128), (1, 256, 256), (128, 256, 256)):
        Convolution(shape, torch.ones(sizes), maps)(x)
    term = tv(Grid.of(shape), weight=1.0)
    TermSplit(term, 1.0).force(x), term.cost(x), smoothed(x, [1.0]), haar.serves(x[0])


def main():
    present = ["kweave", *["bartorch"] * bool(find_spec("bartorch")), *["bart"] * HAS_BART]
    parser = argparse.ArgumentParser()
    parser.add_argument("rows", nargs="*", default=["ball", "series", "stack", "step"])
    parser.add_argument("--tools", nargs="*", choices=present, default=present)
    parser.add_argument("--keep", type=Path)
    arguments = parser.parse_args()
    compileall.compile_dir(Path(kweave.__file__).parent, quiet=1)  # as pip does when it installs
    if "kweave" in arguments.tools:
        compile_kernels()
    for row in arguments.rows:
        with tempfile.TemporaryDirectory() as scratch:
            (folder := Path(arguments.keep or scratch, row).absolute()).mkdir(
                parents=True, exist_ok=True
            )
            if row == "slice" and not SLICE.exists():
                print(f"{SLICE} is missing: set KWEAVE_TEST_DATA.")
            elif row == "slice":
                one_slice(arguments.tools, folder)
            elif row in MAPS:
                race(row, arguments.tools, folder)
            else:
                {"step": step, "scaling": scaling, "patient": patient}[row](folder)


if __name__ == "__main__":
    main()
