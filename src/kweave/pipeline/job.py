"""What a task is given: checked settings, components, randomness, and a result to fill."""

import logging
import zlib
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal, overload

import numpy as np
import torch
from torch import Tensor
from tqdm import tqdm

from kweave.config import catalog, registry
from kweave.config.registry import Component
from kweave.errors import InputError, suggest
from kweave.io.arrays.formats import InMemory
from kweave.io.digests import digest
from kweave.operators.fourier.backends import resolve_backend
from kweave.pipeline.choices import Components, unused
from kweave.pipeline.estimate import Findings
from kweave.pipeline.settings import Settings
from kweave.runs.result import Result
from kweave.sampling.pattern import Pattern

if TYPE_CHECKING:
    from kweave.waveforms.hardware import Hardware

_logger = logging.getLogger("kweave")


class Job:
    """One run in progress. Creating it checks every setting, before any work."""

    def __init__(self, result: Result, arrays: Mapping[str, np.ndarray] | None = None) -> None:
        """`arrays` stand in for the files that the config names by their keys."""
        self.result, self.config, self._arrays = result, result.config, arrays or {}
        self.settings: Settings = registry.validate(Settings, self.config)
        self.device = torch.device(self.settings.device)
        self.dtype = torch.complex128 if self.settings.precision == "double" else torch.complex64
        if self.device.type == "cuda" and (self.device.index or 0) >= torch.cuda.device_count():
            found = torch.cuda.device_count() or "no"
            raise InputError(
                f"device={self.device}, but torch finds {found} GPU here. Use device=cpu."
            )
        if self.device.type == "cuda" and self.device.index is not None:
            torch.cuda.set_device(self.device)  # CuPy and cuFINUFFT work on the current device
        self.components = Components(
            (group, self._component(group, node["name"], node))
            for group, node in self.config.items()
            if isinstance(node, Mapping) and "name" in node and catalog.options(group)
        )
        self._penalties = self._regularizers()
        self.decide("fourier", backend=resolve_backend(self.settings.fourier.backend, self.device))
        #: Set by a task that stopped at Ctrl-C but still has something to save.
        self.interrupted = False
        #: Each is called with every row of the history, as it is recorded.
        self.listeners: list[Callable[[dict[str, float]], None]] = []
        #: Each is called with the arguments of `show`.
        self.pictures: list[Callable[[str, np.ndarray, int, bool], None]] = []
        self._refuse_strays()
        for message in result.info.pop("notes", ()):  # those of the composition
            self.note(message)

    @property
    def regularizers(self) -> dict[str, Component]:
        """The chosen regularizers, by name."""
        self.components.asked.add("regularizer")
        return self._penalties

    def run(self) -> None:
        self.build("task")
        self.build("output")
        if not self.interrupted:
            typed = self.result.info.get("typed", [])
            for message in unused(self.config, typed, self.components.asked):
                self.note(message)

    @overload
    def build(self, group: Literal["sampling"], **context: Any) -> Pattern: ...
    @overload
    def build(self, group: Literal["hardware"], **context: Any) -> "Hardware": ...
    @overload
    def build(self, group: str, **context: Any) -> Any: ...
    def build(self, group: str, **context: Any) -> Any:
        """Call a group's component. Besides `context`, it may ask for ``job`` and ``rng``."""
        return self.components[group].build(**{"job": self, "rng": self.rng(group), **context})

    def decide(
        self, group: str, choice: str | Sequence[str] | None = None, /, **values: Any
    ) -> None:
        """Write into the config what was left open: an option for ``auto``, or values of its keys.

        Regularizers are chosen as a list, and their values are dictionaries. Shared keys that have
        a value keep it. ``info["requested"]`` keeps the group as it was typed.
        """
        typed = node = self.config[group]
        if isinstance(choice, str):
            shared = {key: node[key] for key in Settings.shared_keys(group)}
            given = {key: value for key, value in shared.items() if value is not None}
            node = shared | registry.defaults(group, choice) | given
        elif choice is not None:
            node = {name: registry.defaults(group, name)[name] for name in choice}
        node = node | {k: node[k] | v if isinstance(v, dict) else v for k, v in values.items()}
        if node == typed:
            return
        self.result.info.setdefault("requested", {}).setdefault(group, typed)
        self.config[group] = node
        self.settings = registry.validate(Settings, self.config)
        if group == "regularizer":
            self._penalties = self._regularizers()
        elif group in self.components:
            self.components[group] = self._component(group, node["name"], node)

    def typed(self, group: str) -> bool:
        """Tell whether the command chose this group's option, or set one of its keys."""
        return any(key.partition(".")[0] == group for key in self.result.info.get("typed", ()))

    def give_way(self, group: str, reason: str) -> bool:
        """Put ``auto`` in the place of an option that only a recipe chose, and tell if it did."""
        offer = self.result.info.get("gives_way", {}).get(group)
        if offer is None or offer["name"] != self.components[group].name:
            return False
        self.note(
            f"{group}={offer['name']}, which {offer['recipe']} chose, {reason}. "
            f"{group}=auto takes its place."
        )
        own = [key for key in Settings.shared_keys(group) if key not in offer["kept"]]
        self.decide(group, "auto", **dict.fromkeys(own))
        return True

    def rng(self, purpose: str) -> np.random.Generator:
        """Return a stream fixed by the seed and the purpose, so that no choice shifts another."""
        self.components.asked.add(purpose)
        return np.random.default_rng([self.settings.seed, zlib.crc32(purpose.encode())])

    def tensor(self, values: Tensor | np.ndarray) -> Tensor:
        """Return complex values in the job's precision, on its device."""
        return torch.as_tensor(values).to(self.device, self.dtype)

    def input(self, name: str | Path | None, setting: str) -> Path:
        """Find the file that `setting` names, and record its hash."""
        if name is None:
            raise InputError(f"{setting} needs the path of a file.")
        if name in self._arrays:
            return InMemory.of(str(name), self._arrays[str(name)])
        path = Path(name).expanduser()
        if not path.exists() and Path(f"{path}.cfl").exists():
            path = Path(f"{path}.cfl")  # BART names its files without an ending
        if not path.is_file():
            siblings = [p.name for p in path.parent.glob("*")] if path.parent.is_dir() else []
            state = "is a folder" if path.is_dir() else "does not exist"
            raise InputError(
                f"{setting}={path} {state}.{suggest(path.name, set(siblings) - {path.name})}"
            )
        pair = [path.with_suffix(s) for s in (".cfl", ".hdr") if path.suffix in (".cfl", ".hdr")]
        for part in filter(Path.is_file, pair or [path]):
            if str(part.absolute()) not in self.result.inputs:
                self.result.inputs[str(part.absolute())] = digest(part)
        return path

    def note(self, message: str) -> None:
        """Tell the user what was assumed or left out, on the terminal and in the report."""
        if message not in self.result.notes:
            self.result.notes.append(message)
            _logger.info(message)

    def warn(self, message: str) -> None:
        """Tell the user why the result may be wrong."""
        if message not in self.result.warnings:
            self.result.warnings.append(message)
            _logger.warning(message, extra={"kind": "warning"})

    def keep(self, findings: Findings) -> None:
        """Add what a reconstruction or a fit has found to the result."""
        for part in ("arrays", "files", "metrics", "info"):
            getattr(self.result, part).update(getattr(findings, part))
        for key, values in findings.chosen.items():
            self.result.info.setdefault("chosen", {})[key] = values
            low, high = min(values), max(values)
            found = f"={low:g}" if low == high else f" from {low:g} to {high:g}, as in slices.csv"
            self.note(f"chosen from the data: {key}{found}.")
        if used := findings.truth_used | set(self.result.info.get("truth_used", ())):
            self.result.info["truth_used"] = sorted(used)
        for message in findings.warnings:
            self.warn(message)

    def record(self, row: dict[str, float]) -> None:
        """Add a row to the history."""
        self.result.history.append(row)
        for listener in self.listeners:
            listener(row)

    def show(self, name: str, picture: np.ndarray, step: int, shows_subject: bool = True) -> None:
        """Offer the logger a picture of work in progress: (y, x) grey, or (y, x, 3) colour."""
        for listener in self.pictures:
            listener(name, picture, step, shows_subject)

    def save(self, **arrays: Tensor | np.ndarray) -> None:
        """Keep arrays, each of which becomes ``NAME.npy``."""
        Findings(arrays=self.result.arrays).save(**arrays)

    def progress(self, title: str, total: int | None) -> tqdm:
        """Return a progress bar, which shows only on a terminal."""
        return tqdm(desc=title, total=total, leave=False, disable=None, dynamic_ncols=True)

    def _component(self, group: str, name: str, node: Mapping[str, Any]) -> Component:
        own = node.keys() - {"name", *Settings.shared_keys(group)}
        return registry.component(group, name, {key: node[key] for key in node if key in own})

    def _regularizers(self) -> dict[str, Component]:
        return {
            name: registry.component("regularizer", name, node or {}, f"regularizer.{name}")
            for name, node in (self.config.get("regularizer") or {}).items()
        }

    def _refuse_strays(self) -> None:
        """A key added with ``+`` or in a user's file would otherwise be ignored in silence."""
        known = [*Settings.model_fields, *self.components, "regularizer"]
        for key in self.config.keys() - set(known):
            if not key.startswith("_"):
                raise InputError(
                    f"{key} is not a setting.{suggest(key, known)} "
                    "Names of your own start with an underscore."
                )
