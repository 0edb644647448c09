"""The default weight and `strength=auto`, against the best weight on a grid, and maps of a volume.

Arguments choose among the parts `stills`, `series` and `volume`; none runs all three.
"""

import sys
import time

import numpy as np
import torch
from harness import DATA, table

import kweave
from kweave.calibration.espirit import scan_maps
from kweave.operators.fourier.fft import fft
from kweave.phantoms.physics import birdcage
from kweave.phantoms.shepp_logan import shepp_logan
from kweave.sampling.masks import poisson

STILLS = {
    "T2 brain, disc": "data.contrast=t2 data.shape=[100,100]",
    "Brain, spokes": "sampling=radial data.shape=[80,80]",
    "Shepp-Logan, disc, one coil": "data=shepp_logan coils=none data.shape=[100,100]",
    "Real brain, lines": f"data=image data.path={DATA}/brain-volumes/S0_10slices.nii.gz "
    "data.slice=5 sampling=lines sampling.acceleration=3",
}
SERIES = {
    "Contrast study": "lesion=moderate lesion.frames=12 data.shape=[48,48] coils.count=4",
    "PINCAT": f"data=pincat data.path={DATA}/pincat/Pincat.mat data.shape=[32,32] coils.count=4",
}


def errors(name, objects, levels):
    rows = []
    for title, overrides in objects.items():
        for snr in levels:

            def error(strength, settings=f"{overrides} noise.snr_db={snr} seed=1 monitor=false"):
                return kweave.run(f"{settings} strength={strength}", write=False).metrics["nrmse"]

            grid = {0: error(1)}
            for step in (1, -1):  # by factors of 2, for as long as the error falls
                n = 0
                while abs(n) < 6 and grid[n] == min(grid.values()):
                    n += step
                    grid[n] = error(2.0**n)
            best = min(grid, key=grid.get)
            ratios = [grid[0] / grid[best], error("auto") / grid[best]]
            rows.append([title, snr, 2.0**best, grid[best], *ratios])
    table(name, ["Object", "dB", "Best strength", "Its error", "Default", "strength=auto"], rows)


def volume():
    shape, rows = (96, 128, 160), []
    image, maps = shepp_logan(shape).to(torch.complex64), birdcage(shape, 12).to(torch.complex64)
    pattern = poisson(shape, np.random.default_rng(0), acceleration=6, calibration=24)
    kspace = fft(maps * image, 3)
    kspace = (kspace + 0.005 * torch.randn_like(kspace)) * pattern.mask
    for pixels in (65536, None):
        started = time.process_time()
        found = scan_maps(kspace, pattern, 24, 6, 0.02, 0.8, pixels, None)[0]
        seconds = time.process_time() - started
        agreement = (found.conj() * maps).sum(0).abs()[image.abs() > 0.05]
        rows.append([pixels, seconds, float((1 - agreement**2).mean().sqrt())])
    table("Maps of 96 x 128 x 160, 12 coils", ["coils.pixels", "CPU seconds", "Error"], rows)


if __name__ == "__main__":
    parts = sys.argv[1:] or ["stills", "series", "volume"]
    if "stills" in parts:
        errors("Stills", STILLS, (10, 30, 50))
    if "series" in parts:
        errors("Series", SERIES, (15, 45))
    if "volume" in parts:
        volume()
