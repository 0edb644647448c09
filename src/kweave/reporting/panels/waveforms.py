"""The gradient and the slew rate of a trajectory, against their limits."""

from collections.abc import Iterator

import numpy as np

from kweave.reporting.figures import Panel, figure
from kweave.runs.result import Result

RANK = 42


def panels(result: Result) -> Iterator[Panel]:
    if not {"trajectory", "gradients"} <= result.arrays.keys():
        return
    from kweave.waveforms.hardware import Hardware  # other reports need no torch

    hardware = Hardware(**{k: v for k, v in result.config["hardware"].items() if k != "name"})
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
        "dashed. Nerve stimulation and acoustic resonances are not checked."
    )
    yield Panel("waveforms", "Waveforms", canvas, caption)
