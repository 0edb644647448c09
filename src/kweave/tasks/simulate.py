"""From an object to its k-space."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

from torch import Tensor

from kweave.operators.base import Shape
from kweave.operators.coils import Coils
from kweave.operators.fft import fft, ifft, resize
from kweave.operators.grid import Grid
from kweave.phantoms.physics import add_noise, smooth_phase
from kweave.sampling.pattern import Pattern
from kweave.tasks.acquisition import Acquisition, Lengths, choose_pattern, fourier_operator
from kweave.tasks.job import Job


@dataclass(frozen=True)
class Phantom:
    """An object. `draw` returns it on any spatial shape, after its frames if it has any."""

    grid: Grid
    fov: Lengths | None
    draw: Callable[[Shape], Tensor]

    def acquire(self, job: Job) -> Acquisition:
        pattern = choose_pattern(job, self.grid, self.fov, None)
        shape = self.grid.spatial
        fine = tuple(job.settings.simulation.refine * n for n in shape)
        image, maps = with_phase(job, self.draw(fine), fine), simulated_maps(job, fine)
        channels = image[None] if maps is None else Coils(maps, image.shape)(image)
        kspace = _sample(job, channels, pattern, fine)
        kspace = add_noise(kspace, job.settings.noise.snr_db, job.rng("noise"), pattern.mask)
        if fine != shape:
            image, maps = (
                ifft(_central_spectrum(image, shape), len(shape)),
                simulated_maps(job, shape),
            )
        return Acquisition(kspace, pattern, self.grid, self.fov, truth=image, maps=maps)


def with_phase(job: Job, image: Tensor, shape: Shape) -> Tensor:
    """Give a real image the job's smooth phase. A complex one keeps its own."""
    if image.is_complex():
        return job.tensor(image)
    settings = job.settings.simulation
    phase = smooth_phase(shape, job.rng("phase"), settings.phase, settings.phase_bandwidth)
    return job.tensor(image) * job.tensor(phase)


def simulated_maps(job: Job, shape: Shape) -> Tensor | None:
    """Return the maps that the job's coils have in a simulation, or None for one plain channel."""
    if job.components["coils"].name == "auto":
        job.decide("coils", "birdcage", **job.components["coils"].settings)
    maps = job.build("coils").simulate(shape)
    return None if maps is None else job.tensor(maps)


def _sample(job: Job, channels: Tensor, pattern: Pattern, fine: Shape) -> Tensor:
    """Take the pattern's samples of images that may lie on a finer grid than its own."""
    if fine == pattern.shape:
        return fourier_operator(job, pattern, simulated=True)(channels)
    refine = job.settings.simulation.refine
    if pattern.mask is None:
        zoomed = replace(pattern, shape=fine, trajectory=pattern.samples / refine)
    else:  # the finer grid's readout starts before ours
        early = (fine[-1] // 2 - pattern.shape[-1] // 2) * (pattern.dwell or 0.0)
        mask = resize(pattern.mask, fine)
        zoomed = replace(pattern, shape=fine, mask=mask, echo_time=pattern.echo_time - early)
    kspace = fourier_operator(job, zoomed, simulated=True)(channels) / math.sqrt(
        refine ** len(fine)
    )
    return kspace if pattern.mask is None else resize(kspace, pattern.shape)


def _central_spectrum(images: Tensor, shape: Shape) -> Tensor:
    scale = math.sqrt(math.prod(shape) / math.prod(images.shape[-len(shape) :]))
    return scale * resize(fft(images, len(shape)), shape)
