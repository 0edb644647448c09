"""Handing over a trajectory: its points, its gradients, and a sequence that plays it."""

import numpy as np
import torch
from torch import Tensor

from kweave.components.response import gradient_response
from kweave.components.sequence import RESONANT_SHARE, Export
from kweave.io.export.repetition import Repetition
from kweave.pipeline import Job
from kweave.tasks.verdict import in_words
from kweave.waveforms import acoustics
from kweave.waveforms.hardware import as_shots
from kweave.waveforms.scanner import Scanner, positions


def export_trajectory(
    export: Export, trajectory: Tensor | np.ndarray
) -> tuple[np.ndarray, Repetition]:
    """Put (shot, readout, axis) in 1/m into the job's result, unless it breaks the job's limits.

    Returns the places of the ADC's samples, and the sequence's timing.
    """
    job, hardware, shots = export.job, export.hardware, as_shots(trajectory)
    content, plan = export.write(shots), export.plan(shots)
    job.save(trajectory=shots, gradients=hardware.gradient(shots))
    gradient, slew = hardware.peaks(shots)
    duration = (shots.shape[1] - 1) * hardware.dt
    job.metrics |= {"duration": duration, "peak_gradient": gradient, "peak_slew": slew}
    times = ["echo_time", "first_sample", "repetition_time", "scan_time", "dummies"]
    times += ["echo_spacing"] * (plan.echoes > 1)
    job.metrics |= {name: getattr(plan, name) for name in times}
    if _spares_nerves(export, plan):
        job.result.files["trajectory.seq"] = content
    echo_time = job.settings.sampling.echo_time
    if echo_time and plan.first_sample > echo_time + hardware.dt + plan.adc.dwell / 2 + 1e-6:
        job.note(
            f"in trajectory.seq, the first sample comes {plan.first_sample:.4g} s after the "
            f"excitation: the gradients need longer than sampling.echo_time={echo_time:g}."
        )
    if not isinstance(hardware, Scanner):
        if (drift := slew / hardware.smax * hardware.max_bend / 8) > 1:
            job.note(
                "a scanner interpolates between gradient samples, which at "
                f"hardware.dt={hardware.dt:g} moves points by up to {drift:.2g}/m."
            )
        samples = shots
    else:
        _compare_with_bands(export, hardware, plan)
        steps = plan.adc.times(hardware.dt)
        samples = positions(torch.from_numpy(shots), steps, hardware.ends == "rest").numpy()
        job.save(adc_trajectory=samples)
        job.metrics |= {"dwell": plan.adc.dwell, "adc_samples": plan.adc.count}
    if (response := gradient_response(job)) is not None:
        played = response.played(torch.from_numpy(samples), plan.adc.dwell).numpy()
        job.save(played_trajectory=played)
        job.metrics["response_deviation"] = float(np.linalg.norm(played - samples, axis=-1).max())
    job.info["verdict"] = in_words(export, plan, samples)
    return samples, plan


def verdict(job: Job) -> str:
    """Return what a run's title must add."""
    return "; NOT PLAYABLE" * (
        "gradients" in job.result.arrays and "trajectory.seq" not in job.result.files
    )


def _spares_nerves(export: Export, plan: Repetition) -> bool:
    """Record the stimulation of the whole sequence, by the model that finds the most."""
    job, hardware, found = export.job, export.hardware, export.stimulation(plan)
    if not found:
        return True
    model, limit = max(found, key=lambda name: found[name].max()), hardware.nerve_limit
    job.save(stimulation=found[model].astype(np.float32))
    job.metrics["peak_stimulation"] = peak = float(found[model].max())
    job.info |= {"nerve_model": model, "nerve_limit": limit}
    job.info["readout_start"] = plan.start * hardware.dt
    if peak > limit:
        lower = 0.9 * job.metrics["peak_slew"] * (limit / peak) ** 2
        job.warn(
            f"the sequence is not playable, and trajectory.seq is not written: by the {model} "
            f"model it reaches {peak:.1%} of the nerve threshold, where {limit:.0%} is allowed. "
            f"Try hardware.smax={max(lower, 1):.0f}."
        )
    return peak <= limit


def _compare_with_bands(export: Export, scanner: Scanner, plan: Repetition) -> None:
    if not (bands := export.bands):
        return
    job, spectrum = export.job, acoustics.spectrum(plan.gradients(), scanner.dt)
    job.save(gradient_spectrum=acoustics.audible(spectrum, bands))
    job.metrics["acoustic_share"] = share = acoustics.share_in(spectrum, bands)
    job.info["forbidden_bands"] = bands
    if share > RESONANT_SHARE:
        low, high = max(bands, key=lambda band: acoustics.share_in(spectrum, [band]))
        job.warn(
            f"{share:.0%} of the gradients' energy lies in forbidden acoustic bands, most of it "
            f"from {low:g} to {high:g} Hz. Change the readout's speed or its number of turns."
        )
