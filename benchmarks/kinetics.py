"""Kinetic maps of a real breast series, from all its data and undersampled after the fact.

python benchmarks/kinetics.py
"""

import numpy as np
import torch
from harness import DATA

import kweave
from kweave.kinetics.maps import agreement

KEYS = "times=t aif=Cp t1=T1data t1_angles=T1flip repetition_time=TR flip_angle=DCEflip"
SCAN = "sampling=subframes sampling.acceleration=12 coils=birdcage coils.count=4 noise.snr_db=null"
METHODS = [
    "strength=1",
    "strength=2.5",
    "kinetics.method=direct",
    "kinetics.method=direct strength=0.1",
]


def run(overrides: str) -> kweave.Result:
    series = f"data=image data.path={DATA}/breast-dce/invivo.mat data.key=DCEdata data.axes=tyx"
    keys = [f"kinetics.{key}" for key in KEYS.split()]
    words = [*series.split(), "kinetics=tofts", *keys, "monitor=false", *overrides.split()]
    return kweave.run(words, write=False)


def main() -> None:
    whole = run("task=fit")
    maps = whole.arrays
    # Tissue that clearly enhances, and whose fit with all the data is sound.
    rise, curves = (maps["series"] - maps["series"][0]).mean(0), maps["concentration"]
    region = (maps["flags"] == 0) & (maps["ve"] < 1) & (rise > 0.3 * np.percentile(rise, 99.5))
    region &= maps["rmse"] < 0.2 * curves[-5:].mean(0)
    print(f"{region.sum()} voxels, median Ktrans {np.median(maps['ktrans'][region]):.3f}")
    for method in METHODS:
        result = run(f"{SCAN} {method}")
        for name in ("ktrans", "ve"):
            found, true = (torch.from_numpy(r.arrays[name][region]) for r in (result, whole))
            scores = agreement(found.clamp_max(1) if name == "ve" else found, true)
            print(f"{method:23} {name:7}", *(f"{k} {v:.3f}" for k, v in scores.items()))
        seconds = result.metrics["solve_seconds"] + result.metrics["fit_seconds"]
        print(f"{method:23} {seconds:.0f} s", *result.warnings)


if __name__ == "__main__":
    main()
