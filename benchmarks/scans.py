"""Simulated scans of clinical size, in BART's files, which kweave and BART both read."""

import math
from dataclasses import dataclass

import numpy as np
import torch

from kweave.io.arrays.cfl import write_cfl
from kweave.operators import NUFFT, Coils
from kweave.operators.fourier.fft import fft, resize
from kweave.phantoms.abdomen import abdomen
from kweave.phantoms.brain import brain
from kweave.phantoms.breathing import Pose
from kweave.phantoms.physics import add_noise, birdcage, smooth_phase
from kweave.sampling.masks import lines, poisson
from kweave.sampling.trajectories import radial
from kweave.sampling.views import stars

SNR_DB = 30


@dataclass(frozen=True)
class Scan:
    """The overrides that read a scan, and the magnitudes of its object."""

    overrides: list[str]
    truth: np.ndarray

    def error(self, image):
        """Return the error of the magnitudes within the object, at their best scale."""
        inside = self.truth > 0.1 * self.truth.max()
        found, truth = np.abs(image[inside]).astype(float), self.truth[inside].astype(float)
        found *= found @ truth / (found @ found)
        return float(np.linalg.norm(found - truth) / np.linalg.norm(truth))


def _cartesian(image, maps, mask, rng):
    image = image * smooth_phase(image.shape, rng).to(maps)
    kspace = fft(maps * image, image.ndim) * mask
    taken = mask.expand(kspace.shape)
    kspace[taken] = add_noise(kspace[taken], SNR_DB, rng)
    return kspace.numpy()


def volume(folder, seed=1, shape=(100, 120, 168), coils=12):
    """A Poisson disc at R = 6, with the readout along x."""
    rng, image = np.random.default_rng(seed), brain(shape, seed)
    mask = poisson(shape, rng, acceleration=6, calibration=min(24, shape[0] // 4)).mask
    kspace = _cartesian(image, birdcage(shape, coils).to(torch.complex64), mask, rng)
    write_cfl(folder / "kspace", kspace.T)
    return Scan([f"data.path={folder}/kspace.cfl"], image.abs().numpy().T)


def stack(folder, seed=1, slices=16, shape=(640, 320), coils=16):
    """Random lines at R = 4, with a readout oversampled twice, as in fastMRI.

    kweave reads one file of all slices, and BART a file of each.
    """
    rng, maps = np.random.default_rng(seed), birdcage(shape, coils).to(torch.complex64)
    mask = lines(shape[::-1], rng, acceleration=4, calibration=26).mask.T
    heights, square = np.linspace(-0.4, 0.4, slices), (shape[0] // 2, shape[1])
    images = [resize(brain(square, seed, height=float(z)), shape) for z in heights]
    kspace = np.stack([_cartesian(image, maps, mask, rng) for image in images])
    np.save(folder / "kspace.npy", kspace)
    for index, channels in enumerate(kspace):
        write_cfl(folder / f"kspace{index}", channels.transpose(1, 2, 0)[:, :, None])
    return Scan([f"data.path={folder}/kspace.npy", "data.axes=lcyx"], np.abs(np.stack(images)))


def series(folder, seed=1, frames=24, size=192, spokes=21, coils=8):
    """Golden-angle spokes through an abdomen that takes up contrast, with the breath held."""
    shape, subject = (size, size), abdomen((0.384, 0.384), 91, 15, seed=seed)
    curves = subject.curves((torch.arange(frames).double() + 0.5) * 91 / frames)
    truth = torch.tensordot(curves.T.float(), subject.layers(shape, Pose(0)), 1) + 0j
    pattern = stars(shape, shots=frames * spokes).framed((frames,))
    A = pattern.fourier() @ Coils(birdcage(shape, coils).to(truth), truth.shape)
    kspace = add_noise(A(truth), SNR_DB, np.random.default_rng(seed)).numpy()
    points = pattern.trajectory.numpy()
    np.savez(folder / "scan.npz", kspace=kspace, spokes=points)
    cycles = np.pad(points * size / (2 * math.pi), [(0, 0), (0, 0), (0, 1)])
    roots = np.sqrt(np.linalg.norm(cycles, axis=-1).clip(0.25) / (size / 2)).T[None, ..., None]
    arrays = {"kspace": kspace.T[None], "spokes": cycles.T[..., None], "weights": roots}
    for name, array in arrays.items():
        write_cfl(folder / f"inner_{name}", array[:, size - 46 : size + 47])  # for the coil maps
        framed = array.reshape(*array.shape[:2], frames, spokes, -1).transpose(0, 1, 3, 4, 2)
        write_cfl(folder / name, framed.reshape(*framed.shape[:4], *[1] * 6, frames))
    overrides = [*_along_spokes(folder, shape), "binning=time", f"binning.frames={frames}"]
    return Scan(overrides, truth.abs().numpy())


def ball(folder, seed=1, size=96, spokes=3000, coils=8, snr_db=45):
    """Spokes over the sphere through a head. BART also gets the roots of their density weights.

    All spokes cross the bright centre, so the image is about as noisy as the others at 30 dB.
    """
    shape, rng = (size,) * 3, np.random.default_rng(seed)
    truth, points = brain(shape, seed), radial(shape, shots=spokes).trajectory.float()
    channels = birdcage(shape, coils) * truth * smooth_phase(shape, rng)
    kspace = add_noise(NUFFT(shape, points)(channels), snr_db, rng).numpy()
    np.savez(folder / "scan.npz", kspace=kspace, spokes=points.numpy())
    cycles = points.numpy() * size / (2 * math.pi)
    roots = np.linalg.norm(cycles, axis=-1).clip(0.25) / (size / 2)
    arrays = {"kspace": kspace.T[None], "spokes": cycles.T, "weights": roots.T[None]}
    for name, array in arrays.items():
        write_cfl(folder / name, array)
        write_cfl(folder / f"inner_{name}", array[:, size - 23 : size + 24])  # for the coil maps
    return Scan(_along_spokes(folder, shape), truth.numpy())


def _along_spokes(folder, shape):
    return (
        f"data.path={folder}/scan.npz data.key=kspace data.axes=csr "
        f"data.shape=[{','.join(map(str, shape))}] "
        "sampling=trajectory sampling.key=spokes sampling.units=radians"
    ).split()


def patient(folder, seed=1, shape=(64, 192, 192), spokes=2000, coils=8):
    """A stack of stars of the size in Le 2017, through an abdomen that shifts as it breathes.

    Return the overrides of its motion-informed reconstruction in 4 states and 24 frames.
    """
    rng, subject = np.random.default_rng(seed), abdomen((0.2, 0.384, 0.384), 300, 30, seed=seed)
    curves = subject.curves(torch.tensor([150.0], dtype=torch.float64))[:, 0].float()
    image = torch.tensordot(curves, subject.layers(shape, Pose(0)), 1)
    plane = stars(shape[1:], shots=spokes).trajectory.float()
    nufft, heights = NUFFT(shape[1:], plane), (torch.arange(shape[0]) - shape[0] // 2) / shape[0]
    depth = 0.05 * shape[0] * torch.sin(torch.linspace(0, 70 * math.pi, spokes)) ** 4
    breathing = torch.exp(-2j * math.pi * torch.outer(heights, depth))[..., None]
    size = (coils, shape[0], *plane.shape[:2])
    kspace = np.lib.format.open_memmap(folder / "kspace.npy", "w+", np.complex64, size)
    for channel, sensitivity in zip(
        kspace, birdcage(shape, coils).to(torch.complex64), strict=True
    ):
        slices = fft((sensitivity * image).movedim(0, -1), 1).movedim(-1, 0)
        channel[...] = add_noise(nufft(slices) * breathing, SNR_DB, rng).numpy()
    kspace.flush()
    np.save(folder / "spokes.npy", plane.numpy())
    return (
        f"data.path={folder}/kspace.npy data.axes=czsr data.shape=[{','.join(map(str, shape))}] "
        f"data.fov=[0.2,0.384,0.384] sampling=trajectory sampling.path={folder}/spokes.npy "
        "sampling.units=radians binning=breathing binning.frames=24 binning.duration=300 "
        "solver=streamed_cg regularizer=[tv,temporal_tv,motion_informed] "
    ).split() + [
        f"regularizer.{name}.potential=huber" for name in ("tv", "temporal_tv", "motion_informed")
    ]
