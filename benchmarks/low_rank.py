"""Local low rank against BART's, and the regularizers that `regularizer=auto` could take.

Name `pincat`, `breast` or `auto` to run only those. BART's speed depends on its LAPACK.
"""

import resource
import sys
import tempfile
from pathlib import Path

import numpy as np
from harness import DATA, HAS_BART, bart, process, table

import kweave
from kweave.components.data.source import acquisitions
from kweave.config.composition import compose, plain
from kweave.io.arrays.cfl import write_cfl
from kweave.pipeline import Job
from kweave.runs.result import Result

PINCAT = f"data=pincat data.path={DATA}/pincat/Pincat.mat"
BREAST = f"data=image data.path={DATA}/breast-dce/invivo.mat data.key=DCEdata data.axes=tyx"
ABDOMEN = "data=abdomen data.texture=true data.shape=[48,48] data.fov=0.384 sampling=stars"
SERIES = {
    "PINCAT": f"{PINCAT} data.shape=[48,48]",
    "Breast, VDRad": f"{BREAST} data.shape=[64,64] sampling=vdrad",
    "Tumour, 20-fold": "data=tumour data.shape=[48,56] data.frames=24 sampling.acceleration=20",
    "Lesion on splines, 20 dB": "lesion=moderate lesion.frames=24 data.shape=[48,48] "
    "basis=spline noise.snr_db=20",
    "Abdomen, spokes in 4 states": f"{ABDOMEN} sampling.shots=400 binning=breathing "
    "binning.frames=6 binning.spacing=count",
}
METHODS = {
    "[tv,temporal_tv]": "regularizer.tv.weight=auto regularizer.temporal_tv.weight=auto",
    "low_rank": "",
    "local_low_rank": "",
    "auto": "",
}


def timed(work):
    """Return the CPU seconds of the processes that `work` starts, and its result."""
    before = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
    result = work()
    return sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - before, result


def against_bart(title, overrides):
    """Both commands read the same files, with the true maps.

    BART's weight steps by 2, for as long as that lowers its error by 2 %.
    """
    job = Job(Result(plain(compose([*overrides.split(), "seed=1"]))))
    scan, truth = next(acquisitions(job))
    white = float(truth.image.abs().max())
    reference = truth.image.numpy() / white
    kspace = np.expand_dims(scan.kspace.numpy().T / white, (2, 4, 5, 6, 7, 8, 9)).swapaxes(3, 10)
    maps = truth.maps.numpy().T[:, :, None]

    def error(image):
        return float(np.linalg.norm(image - reference) / np.linalg.norm(reference))

    with tempfile.TemporaryDirectory() as folder:
        write_cfl(Path(folder, "kspace"), kspace)
        write_cfl(Path(folder, "maps"), maps)
        ours = f"data=kspace data.path={folder}/kspace.cfl coils=file coils.path={folder}/maps.cfl"
        ours += f" regularizer=local_low_rank hydra.run.dir={folder}/run"
        cpu, (wall, *_) = timed(lambda: process([sys.executable, "-m", "kweave", *ours.split()]))
        result = kweave.load(f"{folder}/run")
    weight, steps = result.metrics["local_low_rank_weight"], result.metrics["iterations"]
    rows = [["kweave", weight, steps, error(result.image.swapaxes(1, 2)), cpu, wall]]

    def pics(weight, steps=100):
        command = f"pics -w1 -d0 -i{steps} -R L:7:7:{weight} kspace maps"
        cpu, (wall, _, image) = timed(lambda: bart(command, kspace=kspace, maps=maps))
        rows.append(["BART", weight, steps, error(image.squeeze().T), cpu, wall])
        print(*rows[-1], file=sys.stderr)
        return rows[-1][3]

    if HAS_BART:
        errors = {0: pics(weight)}
        for step in (-1, 1):
            if min(errors.values()) < errors[n := 0]:
                break
            while n == 0 or errors[n] < 0.98 * errors[n - step]:
                n += step
                errors[n] = pics(weight * 2.0**n)
        pics(weight * 2.0 ** min(errors, key=errors.get), 30)
    table(title, ["", "Weight", "Iterations", "Error", "CPU seconds", "Seconds"], rows)


def candidates():
    rows = []
    for title, overrides in SERIES.items():
        common = f"{overrides} coils.count=4 seed=1 monitor=false"
        runs = (f"{common} regularizer={name} {keys}" for name, keys in METHODS.items())
        rows.append([title, *(kweave.run(run, write=False).metrics["nrmse"] for run in runs)])
    table("Errors at the default weights", ["Series", *METHODS], rows)


if __name__ == "__main__":
    parts = sys.argv[1:] or ["pincat", "breast", "auto"]
    if "pincat" in parts:
        against_bart("PINCAT", PINCAT)
    if "breast" in parts:
        against_bart("Breast", BREAST)
    if "auto" in parts:
        candidates()
