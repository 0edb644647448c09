"""The settings of a run, frozen, and the choices among them that played no part."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from copy import deepcopy
from dataclasses import dataclass, replace
from typing import Any

import torch

from kweave.config import catalog, registry
from kweave.config.registry import Component
from kweave.errors import InputError, suggest
from kweave.operators.fourier.backends import resolve_backend
from kweave.pipeline.settings import Settings
from kweave.runs.result import Info

_RECONSTRUCTION = "task=reconstruct, or task=design task.reconstruct=true"
# What makes a group count, if a reconstruction alone does not.
_NEEDS = {
    "navigator": "binning=breathing",
    "registration": "motion=warp, motion=translation or regularizer=motion_informed",
    "density": "sampling=tsp, sampling=density_spiral or task=design",
    "hardware": "task=design or task=learn, or hardware.girf on a trajectory",
    "lesion": "task=reconstruct or task=fit, on a simulated object",
    "kinetics": "task=reconstruct or task=fit",
    "mapping": "task=reconstruct or task=fit",
    "constraints": "task=learn, designer=projection or designer=dual",
    "designer": "task=design",
    "sequence": "task=design, task=learn or noise.physical=true",
}


@dataclass(frozen=True, eq=False)
class Choices:
    """A checked config with its components. It never changes: `decided` returns another.

    Attributes
    ----------
    typed
        The groups and keys that the command set.
    requested
        The groups in which something has been decided, as they were before.
    gives_way
        The options that only a recipe chose, by group.
    """

    config: Mapping[str, Any]
    settings: Settings
    components: Mapping[str, Component]
    regularizers: Mapping[str, Component]
    typed: Sequence[str]
    requested: Mapping[str, Any]
    gives_way: Mapping[str, Any]

    @classmethod
    def of(cls, config: Mapping[str, Any], info: Info) -> "Choices":
        """Check every setting of a composed config, and import its components."""
        settings = registry.validate(Settings, config := deepcopy(config))
        device = torch.device(settings.device)
        if device.type == "cuda" and (device.index or 0) >= torch.cuda.device_count():
            found = torch.cuda.device_count() or "no"
            raise InputError(f"device={device}, but torch finds {found} GPU here. Use device=cpu.")
        if device.type == "cuda" and device.index is not None:
            torch.cuda.set_device(device)  # CuPy and cuFINUFFT work on the current device
        components = {
            group: _component(group, node)
            for group, node in config.items()
            if isinstance(node, Mapping) and "name" in node and catalog.options(group)
        }
        regularizers = _regularizers(config.get("regularizer"))
        known = [*Settings.model_fields, *components, "regularizer"]
        for key in config.keys() - set(known):  # as added with +, or in a user's file
            if not key.startswith("_"):
                raise InputError(
                    f"{key} is not a setting.{suggest(key, known)} "
                    "Names of your own start with an underscore."
                )
        origins = info.get("typed", ()), info.get("requested", {}), info.get("gives_way", {})
        choices = cls(config, settings, components, regularizers, *origins)
        return choices.decided("fourier", backend=resolve_backend(settings.fourier.backend, device))

    def decided(
        self, group: str, choice: str | Sequence[str] | None = None, /, **values: Any
    ) -> "Choices":
        """Return the choices with an option for a group's ``auto``, or with values for its keys.

        Regularizers are chosen as a list, and their values are dictionaries. Shared keys that have
        a value keep it.
        """
        before = node = self.config[group]
        if isinstance(choice, str):
            shared = {key: node[key] for key in Settings.shared_keys(group) if key in node}
            given = {key: value for key, value in shared.items() if value is not None}
            node = shared | registry.defaults(group, choice) | given
        elif choice is not None:
            node = {name: registry.defaults(group, name)[name] for name in choice}
        node = node | {k: node[k] | v if isinstance(v, dict) else v for k, v in values.items()}
        if node == before:
            return self
        config = {**self.config, group: node}
        own = {group: _component(group, node)} if group in self.components else {}
        return replace(
            self,
            config=config,
            settings=registry.validate(Settings, config),
            components={**self.components, **own},
            regularizers=_regularizers(node) if group == "regularizer" else self.regularizers,
            requested={group: before, **self.requested},
        )

    def with_seed(self, seed: int) -> "Choices":
        settings = self.settings.model_copy(update={"seed": seed})
        return replace(self, config={**self.config, "seed": seed}, settings=settings)

    def on_defaults(self, max_iter: int | None = None) -> "Choices":
        """Return the choices with the regularizer and the solver on ``auto``."""
        stopping = dict.fromkeys(Settings.shared_keys("solver")) | {"max_iter": max_iter}
        return self.decided("regularizer", ["auto"]).decided("solver", "auto", **stopping)

    def options_since(self, earlier: "Choices") -> str:
        """Name the options that have been decided since, as they would be typed."""
        names = {group: component.name for group, component in self.components.items()}
        words = [f"{g}={name}" for g, name in names.items() if name != earlier.components[g].name]
        if self.regularizers.keys() != earlier.regularizers.keys():
            words.append(f"regularizer=[{','.join(self.regularizers)}]")
        return " ".join(words)


def _component(group: str, node: Mapping[str, Any]) -> Component:
    shared = ("name", *Settings.shared_keys(group))
    return registry.component(
        group, node["name"], {k: v for k, v in node.items() if k not in shared}
    )


def _regularizers(nodes: Mapping[str, Any] | None) -> dict[str, Component]:
    return {
        name: registry.component("regularizer", name, node or {}, f"regularizer.{name}")
        for name, node in (nodes or {}).items()
    }


class Components(dict[str, Component]):
    """Components by group. It adds each group that is looked up to `asked`."""

    def __init__(self, components: Mapping[str, Component], asked: set[str]) -> None:
        super().__init__(components)
        self.asked = asked

    def __getitem__(self, group: str) -> Component:
        if group not in self:
            raise InputError(f"the config lacks {group}: choose one with {group}=NAME.")
        self.asked.add(group)
        return super().__getitem__(group)


def unused(choices: Choices, asked: Collection[str]) -> Iterator[str]:
    """Name each choice and each typed key that played no part, with what would make it count."""
    config, typed = choices.config, choices.typed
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
    if config.get("holdout") and "holdout" not in asked:
        yield _idle(["holdout"], _RECONSTRUCTION)
    noisy = "noise.snr_db" in typed and config["noise"]["snr_db"] is not None
    if noisy and config["task"]["name"] != "learn" and not any("noise" in name for name in asked):
        yield _idle(["noise.snr_db"], "the reconstruction of a simulated scan")
    physical = ["noise.density", *(f"simulation.{key}" for key in ("scan_time", "t1", "t2star"))]
    physical += ["noise.physical"] * choices.settings.noise.physical
    if "receiver" not in asked and (words := [key for key in physical if key in typed]):
        yield _idle(words, "noise.physical=true on a simulated object")


def _idle(words: Sequence[str], needs: str) -> str:
    return f"{', '.join(dict.fromkeys(words))} had no effect: it counts with {needs}."
