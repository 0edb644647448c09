"""A job's components, and the choices among them that its task never asked for."""

from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from typing import Any

from kweave.config import catalog
from kweave.config.registry import Component
from kweave.errors import InputError

_RECONSTRUCTION = "task=reconstruct, or task=design task.reconstruct=true"
# What makes a group count, if a reconstruction alone does not.
_NEEDS = {
    "navigator": "binning=breathing",
    "registration": "motion=warp, motion=translation or regularizer=motion_informed",
    "density": "sampling=tsp, sampling=density_spiral or task=design",
    "hardware": "task=design or task=learn",
    "lesion": "task=reconstruct or task=fit, on a simulated object",
    "kinetics": "task=reconstruct or task=fit",
    "constraints": "task=learn, designer=projection or designer=dual",
    "designer": "task=design",
    "sequence": "task=design or task=learn",
}


class Components(dict[str, Component]):
    """Components by group. `asked` are the groups and random streams that were looked up."""

    def __init__(self, items: Iterable[tuple[str, Component]]) -> None:
        super().__init__(items)
        self.asked = {"logger"}

    def __getitem__(self, group: str) -> Component:
        if group not in self:
            raise InputError(f"the config lacks {group}: choose one with {group}=NAME.")
        self.asked.add(group)
        return super().__getitem__(group)


def unused(
    config: Mapping[str, Any], typed: Sequence[str], asked: Collection[str]
) -> Iterator[str]:
    """Name each choice and each typed key that played no part, with what would make it count."""
    defaults = catalog.default_choices()
    for group, node in config.items():
        if group in asked or not isinstance(node, Mapping):
            continue
        names = list(node) if group == "regularizer" else [node.get("name")]
        words = [key for key in typed if key.startswith(f"{group}.")]
        if group in typed or (group in defaults and names != [defaults[group]]):
            words[:0] = [f"{group}={name}" for name in names if name not in ("none", "auto", None)]
        if words and (group == "regularizer" or "name" in node):
            yield _idle(words, _NEEDS.get(group, _RECONSTRUCTION))
    if "strength" in typed and "regularizer" not in asked:
        yield _idle(["strength"], _RECONSTRUCTION)
    elif "strength" in typed and not config.get("regularizer"):
        yield _idle(["strength"], "a regularizer, such as regularizer=tv")
    noisy = "noise.snr_db" in typed and config["noise"]["snr_db"] is not None
    if noisy and config["task"]["name"] != "learn" and not any("noise" in name for name in asked):
        yield _idle(["noise.snr_db"], "the reconstruction of a simulated scan")


def _idle(words: Sequence[str], needs: str) -> str:
    return f"{', '.join(dict.fromkeys(words))} had no effect: it counts with {needs}."
