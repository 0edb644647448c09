"""The memory estimate beside the measured peak. Words choose the cases whose names hold them."""

import json
import sys
import tempfile
from pathlib import Path

import numpy as np
import scans
from harness import process, table

from kweave.components.data.source import acquisitions
from kweave.config.composition import compose, plain
from kweave.pipeline import Job
from kweave.runs.result import Result

SCAN = "data=kspace data.path={}/kspace.cfl"
VOLUME = "data.shape=[80,112,112] coils.count=8"
SERIES = "data.shape=[192,192] lesion=moderate lesion.frames=48"
MEASURED = "data=kspace data.path={}/series.npy data.axes=ctyx"
DIRECT = "kinetics=extended_tofts kinetics.method=direct"
SPIRAL = "data.shape=[512,512] sampling=spiral"
#: {} stands for a folder of measured scans.
CASES = {
    "volume from a file": SCAN,
    "two sets of maps": f"{SCAN} coils.sets=2",
    "wavelets": f"{SCAN} regularizer=wavelet",
    "CG-SENSE": f"{SCAN} regularizer=tikhonov",
    "full scan, undersampled": "data=kspace data.path={}/full.npy sampling=poisson",
    "stack": "data=kspace data.path={}/kspace.npy data.axes=lcyx",
    "simulated volume": VOLUME,
    "radial volume": "data.shape=[72,72,72] sampling=radial sampling.shots=2000 solver=cg "
    "regularizer=tikhonov",
    "field map, spiral": f"{SPIRAL} field=simulated solver=cg regularizer=tikhonov",
    "field map, Cartesian": f"{SCAN} field=file field.path={{}}/field.npy",
    "LORAKS, one coil": "data.shape=[512,512] coils=none regularizer=loraks_s",
    "LORAKS, 8 channels": "data=kspace data.path={}/eight.npy coils=none regularizer=loraks_s",
    "series": f"{SERIES} regularizer=[tv,temporal_tv]",
    "series, low rank": SERIES,
    "direct kinetics": f"{SERIES} {DIRECT}",
    "measured series": f"{MEASURED} regularizer=[tv,temporal_tv]",
    "measured series, direct kinetics": f"{MEASURED} {DIRECT} kinetics.arrival=30 "
    "kinetics.aif=population "
    "kinetics.frame_time=5 kinetics.t1=1 kinetics.flip_angle=20 kinetics.repetition_time=0.005",
    "radial series": "experiment=grasp data.shape=[192,192]",
    "stack of stars, in slabs": "experiment=grasp data.shape=[16,96,96] sampling.shots=156 "
    "binning.frames=12 coils.count=4",
}


def write_scans(folder):
    scans.stack(folder, slices=4)
    shape = scans.volume(folder, shape=(80, 112, 112), coils=8).truth.shape
    np.save(folder / "field.npy", np.linspace(-100, 100, shape[0])[:, None, None] * np.ones(shape))
    first = np.load(folder / "kspace.npy")[0]
    np.save(folder / "eight.npy", first[::2])
    image, maps = scans.brain(shape, 0), scans.birdcage(shape, 8)
    np.save(folder / "full.npy", scans.fft(maps * image, 3).numpy().astype(np.complex64))
    job = Job(Result(plain(compose(SERIES.split()))))
    np.save(folder / "series.npy", next(acquisitions(job))[0].kspace.numpy())


def main(words, iterations=7):
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        write_scans(Path(folder))
        for name, overrides in CASES.items():
            if not words or any(word in name for word in words):
                run = [*overrides.replace("{}", folder).split(), f"hydra.run.dir={folder}/run"]
                few = [f"solver.max_iter={iterations}", "report=false"]
                _, peak, _ = process([sys.executable, "-m", "kweave", *run, *few])
                record = json.loads(Path(folder, "run", "run.json").read_text())
                estimate = record["info"]["memory"]["estimate"] / 1e9
                rows.append([name, estimate, peak, estimate / peak])
    table("Peak memory of the process", ["job", "estimate, GB", "measured, GB", "ratio"], rows)
    if any(abs(row[-1] - 1) > 0.3 for row in rows):
        sys.exit("An estimate is off by more than 30 %.")


if __name__ == "__main__":
    main(sys.argv[1:])
