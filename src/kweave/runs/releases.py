"""Which release made a run, and which of its methods have changed since."""

import re
from collections.abc import Callable, Iterable

from kweave.runs.result import Result

# Two releases both called themselves 0.1.0, and are named by their commits.
_FIRST, _SECOND = "0.1.0+22497e0", "0.1.0+fb30813"


def release_of(result: Result) -> str | None:
    """Return the release that made a run, if it got far enough to tell."""
    if (version := result.versions.get("kweave")) != "0.1.0":
        return version
    return _SECOND if "sets" in result.config.get("coils", {}) else _FIRST


def _automatic(result: Result, group: str) -> bool:
    """The first release kept no record of what was typed but its command."""
    if release_of(result) == _FIRST:
        return not re.search(rf"\b{group}=(?!auto)", result.command)
    typed = result.info.get("requested", {}).get(group, {})
    return "auto" in (typed.get("name"), *typed)


def _option(result: Result, group: str) -> str | None:
    return result.config.get(group, {}).get("name")


#: The release that changed a method, the runs that this concerns, and what changed.
_CHANGES: list[tuple[str, Callable[[Result], bool], str]] = [
    (
        _SECOND,
        lambda run: _automatic(run, "regularizer") and _option(run, "task") == "reconstruct",
        "regularizer=auto takes its weights from the noise, and gives a series low rank",
    ),
    (
        _SECOND,
        lambda run: _option(run, "coils") == "espirit",
        "coils=espirit drops what noise explains, and takes two sets of maps where an object folds",
    ),
    (
        _SECOND,
        lambda run: _option(run, "task") == "learn",
        "task=learn starts from a tuned spiral, and differentiates an early stop exactly",
    ),
    (
        "0.2.0",
        lambda run: (
            _automatic(run, "solver")
            and _option(run, "solver") == "cg"
            and bool(run.config.get("regularizer"))
            and "sampling_trajectory" in run.arrays
        ),
        "solver=auto takes pcg for a trajectory with a field map or frames",
    ),
    (
        "0.2.0",
        lambda run: (
            _automatic(run, "regularizer")
            and (run.info.get("axes") in ("yx", "cyx") or "slices" in run.info)
        ),
        "regularizer=auto takes undecimated_haar for a 2D image, in the place of tv",
    ),
    (
        "0.2.0",
        lambda run: "tol" in run.metrics and _option(run, "coils") == "none",
        "solver.tol=auto is five times as fine without coil maps",
    ),
    (
        "0.2.0",
        lambda run: (
            _automatic(run, "coils")
            and _option(run, "coils") == "espirit"
            and "sampling_trajectory" in run.arrays
        ),
        "coils=auto takes joint maps where a trajectory has gaps in the centre of k-space",
    ),
    (
        "0.2.0",
        lambda run: "c" in run.info.get("axes", "") and "reference" in run.arrays,
        "an image with channels is scored on their root sum of squares, as one with maps is",
    ),
    (
        "0.2.0",
        lambda run: _option(run, "task") == "design",
        "task=design takes the time that keeps its curve, unless task.speed is set",
    ),
    (
        "0.2.0",
        lambda run: _option(run, "task") in ("design", "learn"),
        "trajectory.seq is spoiled on all hardware, and echo_time is that of the centre",
    ),
    (
        "0.2.0",
        lambda run: _option(run, "kinetics") not in (None, "none"),
        "kinetics registers a moving series, shifts the input, and corrects its partial volume",
    ),
    (
        "0.2.0",
        lambda run: _option(run, "solver") == "adjoint" and _option(run, "data") == "kspace",
        "solver=adjoint takes off the shading of whitened or uneven coil maps",
    ),
    (
        "0.2.0",
        lambda run: _option(run, "data") == "kspace",
        "spikes and the zeros at the ends of shots are left out of a scan",
    ),
    (
        "0.2.0",
        lambda run: any(re.search(r"each .*(contrast|echo).* is one of", n) for n in run.notes),
        "echoes are contrasts, which get no temporal regularizer",
    ),
    (
        "0.2.0",
        lambda run: "experiment=learn_robust" in run.command,
        "learn_robust trains for the default reconstruction, and learn_cg is the earlier recipe",
    ),
    (
        "0.2.0",
        lambda run: _option(run, "task") == "learn",
        "task=learn takes the solver of task=reconstruct, and weights of auto follow each scan",
    ),
]


def changes_since(result: Result) -> list[str]:
    """Say how later releases have changed the method of a run."""
    if (made := release_of(result)) is None:
        return []
    return [
        text
        for since, concerns, text in _CHANGES
        if _order(made) < _order(since) and concerns(result)
    ]


def mixed_releases(runs: Iterable[tuple[str | None, list[str]]]) -> str | None:
    """Return a warning if runs, given by their releases and `changes_since`, mix releases."""
    runs = list(runs)
    if len(releases := sorted({made for made, _ in runs if made}, key=_order)) < 2:
        return None
    newest = {text for made, texts in runs if made == releases[-1] for text in texts}
    between = dict.fromkeys(text for _, texts in runs for text in texts if text not in newest)
    changed = (
        f"Methods have changed: {'; '.join(between)}."
        if between
        else "No change of method is known."
    )
    return f"these runs mix kweave {' and '.join(releases)}. {changed}"


def _order(release: str) -> tuple[list[int], bool]:
    return [int(n) for n in re.findall(r"\d+", release.partition("+")[0])[:3]], release != _FIRST
