"""Handing over a trajectory: its points, its gradients, and a sequence that plays it."""

from collections.abc import Sequence

import numpy as np
from torch import Tensor

from kweave.io.export.pulseq import GradientEcho
from kweave.pipeline import Job
from kweave.waveforms.hardware import Hardware, as_shots


def export_trajectory(
    job: Job,
    trajectory: Tensor | np.ndarray,
    fov: Sequence[float] | None = None,
    shape: Sequence[int] | None = None,
) -> None:
    """Put (shot, readout, axis) in 1/m into the job's result, unless it breaks the job's limits."""
    hardware: Hardware = job.build("hardware")
    sequence = job.build("sequence") if "sequence" in job.components else GradientEcho()
    shots, echo_time = as_shots(trajectory), job.settings.sampling.echo_time
    job.result.files["trajectory.seq"], timing = sequence.write(
        shots, hardware, fov, echo_time, shape
    )
    job.save(trajectory=shots, gradients=hardware.gradient(shots))
    gradient, slew = hardware.peaks(shots)
    duration = (shots.shape[1] - 1) * hardware.dt
    job.result.metrics |= {"duration": duration, "peak_gradient": gradient, "peak_slew": slew}
    job.result.metrics |= timing
    if echo_time and timing["echo_time"] > echo_time + hardware.dt + 1e-6:
        job.note(
            f"in trajectory.seq, the first sample comes {timing['echo_time']:.4g} s after the "
            f"excitation: the gradients need longer than sampling.echo_time={echo_time:g}."
        )
    if (drift := slew / hardware.smax * hardware.max_bend / 8) > 1:
        job.note(
            f"a scanner interpolates between gradient samples, which at hardware.dt={hardware.dt:g}"
            f" moves points by up to {drift:.2g}/m."
        )
