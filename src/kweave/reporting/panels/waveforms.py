"""A trajectory's gradient, slew rate, nerve stimulation and spectrum, against their limits."""

from collections.abc import Iterator

import numpy as np

from kweave.reporting.figures import Panel, figure
from kweave.runs.result import Result

RANK = 42


def panels(result: Result) -> Iterator[Panel]:
    if not {"trajectory", "gradients"} <= result.arrays.keys():
        return
    yield _waveforms(result)
    if "stimulation" in result.arrays:
        yield _stimulation(result)
    if "gradient_spectrum" in result.arrays:
        yield _spectrum(result)


def _waveforms(result: Result) -> Panel:
    from kweave.waveforms.hardware import Hardware  # other reports need no torch

    settings = result.config["hardware"]
    hardware = Hardware(**{k: settings[k] for k in ("gmax", "smax", "dt", "norm", "ends")})
    k = np.array(result.arrays["trajectory"])
    canvas, axes = figure(1, 2, (10.0, 2.4))
    rows = [
        (hardware.gradient(k), hardware.gmax, "gradient (mT/m)"),
        (hardware.slew(k), hardware.smax, "slew rate (T/m/s)"),
    ]
    for (ax,), (waveform, limit, label) in zip(axes, rows, strict=True):
        count = waveform.shape[1]
        time = (np.arange(count) + (k.shape[1] - count) / 2) * hardware.dt * 1e3
        for name, values in zip("xyz", waveform[0].numpy().T[::-1], strict=False):
            ax.plot(time, values, linewidth=0.7, label=name)
        ax.plot(time, hardware.size(waveform).amax(0).numpy(), "k", linewidth=0.8, label="largest")
        for level in (-limit, limit):
            ax.axhline(level, color="C3", linestyle="--", linewidth=0.8)
        ax.set(ylabel=label, xlim=(0, (k.shape[1] - 1) * hardware.dt * 1e3))
    axes[0, 0].legend(loc="center left", bbox_to_anchor=(1, 0.5), frameon=False)
    axes[1, 0].set_xlabel("time (ms)")
    bounded = "length of the vector" if hardware.norm == "euclidean" else "value on any axis"
    caption = (
        f"The first shot in colour. Black is the largest {bounded} in any shot, and the limits are "
        "dashed."
    )
    unchecked = {"stimulation": "Nerve stimulation is", "gradient_spectrum": "Resonances are"}
    caption += "".join(f" {v} not checked." for k, v in unchecked.items() if k not in result.arrays)
    return Panel("waveforms", "Waveforms", canvas, caption)


def _stimulation(result: Result) -> Panel:
    percent, settings = 100 * np.array(result.arrays["stimulation"]), result.config["hardware"]
    canvas, ((ax,),) = figure(size=(10.0, 2.6))
    time = (np.arange(percent.shape[1]) + 0.5) * settings["dt"] * 1e3
    start = 1e3 * result.info["readout_start"]
    ax.axvspan(start, start + 1e3 * result.metrics["duration"], color="0.92", label="readout")
    ax.plot(time, percent.max(0), "k", linewidth=0.8, label="largest")
    ax.plot(time, percent[0], linewidth=0.7, label="first shot")
    ax.axhline(100 * result.info["nerve_limit"], color="C3", linestyle="--", linewidth=0.8)
    ax.set(xlabel="time in a repetition (ms)", ylabel="% of the threshold", xlim=(0, time[-1]))
    ax.set_ylim(bottom=0)
    ax.legend(loc="center left", bbox_to_anchor=(1, 0.5), frameon=False)
    caption = (
        f"By the {result.info['nerve_model']} model, for the whole sequence with the shots in "
        "their order. The limit is dashed. The scanner's own checks still decide."
    )
    return Panel("stimulation", "Nerve stimulation", canvas, caption)


def _spectrum(result: Result) -> Panel:
    frequencies, energy = result.arrays["gradient_spectrum"]
    canvas, ((ax,),) = figure(size=(10.0, 2.4))
    for low, high in result.info["forbidden_bands"]:
        ax.axvspan(low, high, color="C3", alpha=0.2, linewidth=0)
    ax.plot(frequencies, np.sqrt(energy / energy.max()), linewidth=0.9)
    ax.set(xlabel="frequency (Hz)", ylabel="relative amplitude")
    ax.set(xlim=(0, frequencies[-1]), ylim=(0, 1.05))
    caption = (
        "All gradients of a repetition, as the root mean square over shots and axes. The "
        f"forbidden bands are red, and hold {100 * result.metrics['acoustic_share']:.2g} % of the "
        "energy."
    )
    return Panel("spectrum", "Acoustic spectrum", canvas, caption)
