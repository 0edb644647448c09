"""What a sweep's command asks for: its jobs' overrides, and the config of each."""

import itertools
import re
import shlex
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from hydra.core.override_parser.types import IntervalSweep, Override
from omegaconf import DictConfig, OmegaConf

from kweave.config import catalog, registry
from kweave.config.composition import STUDY_KEYS, Composed, compose, plain, run_folder
from kweave.config.loader import explained
from kweave.config.overrides import check_options, key_of, literal, parse, quote_overrides
from kweave.errors import InputError
from kweave.reporting.dashboard.study import Study
from kweave.reporting.dashboard.table import Value, cell
from kweave.sweeps.scans import files_of

_NUMBERED = "${hydra.job.num}"


@dataclass
class Draft:
    """A job before it has a folder. One that cannot be composed has an error for a config."""

    overrides: list[str]
    varied: dict[str, Value]
    command: str
    config: dict[str, Any] | InputError
    composed: Composed | None = None


class Plan:
    """A study's parameters, then its small size, then the command line: the last of a key holds."""

    def __init__(self, name: str, arguments: Sequence[str], small: bool = False) -> None:
        self.name, self.small = name, small
        overrides = quote_overrides(arguments, sweep=True)
        self.base = self._compose_base(overrides)
        if small:
            if "_small" not in self.base:
                raise InputError("--small needs a study with a `_small` list of overrides.")
            overrides = _merged(quote_overrides(self.base._small, sweep=True), overrides)
            self.base = self._compose_base(overrides)
        with explained():
            swept = [f"{k}={v}" for k, v in (self.base.hydra.sweeper.get("params") or {}).items()]
        overrides = _merged(quote_overrides(swept, sweep=True), overrides)
        check_options(overrides)
        self.hydra = [o for o in overrides if _parse(o).is_hydra_override()]
        self.overrides = [
            o for o in overrides if o not in self.hydra and key_of(o) not in STUDY_KEYS
        ]
        self.overrides = [self._with_files(override) for override in self.overrides]
        self.swept = [key_of(o) for o in self.overrides if _parse(o).is_sweep_override()]
        sweeper = self.base.hydra.sweeper._target_.rpartition(".")[2]
        if sweeper not in ("BasicSweeper", "OptunaSweeper"):
            raise InputError(f"{sweeper} is not supported. Use hydra/sweeper=basic or optuna.")
        self.searches = sweeper == "OptunaSweeper"
        # A report takes longer than a small job, so it waits to be asked for.
        asked = re.search(r"^report:", catalog.primary(name).text, re.MULTILINE)
        self._defaults = [] if asked and name != "config" else ["report=false"]
        self._optional = self._keys_of_some_jobs()

    def grid(self) -> list[list[str]]:
        """Return the overrides of every combination."""
        return [list(job) for job in itertools.product(*map(self._choices, self.overrides))]

    def first(self) -> list[str]:
        """Return the overrides of one job: each list's first value, and each range's start."""
        ends = {o: _parse(o).value() for o in self.overrides}
        return [
            f"{o.partition('=')[0]}={value.start}"
            if isinstance(value, IntervalSweep)
            else self._choices(o)[0]
            for o, value in ends.items()
        ]

    def values(self, overrides: Iterable[str], swept: bool) -> dict[str, Value]:
        """Return the values that overrides give to the swept keys, or to the others."""
        chosen = (o for o in overrides if (key_of(o) in self.swept) == swept)
        return {key_of(o): cell(_parse(o).value()) for o in chosen}

    def draft(self, overrides: Sequence[str]) -> Draft:
        """Compose one job."""
        composed = None
        config: dict[str, Any] | InputError
        try:
            composed = self.compose(overrides)
            overrides = [o for o in overrides if key_of(o) not in composed.skipped]
            config = plain(composed)
        except InputError as error:
            config = error
        varied, command = self.values(overrides, True), self._command(overrides)
        return Draft(list(overrides), varied, command, config, composed)

    def drafts(self) -> list[Draft]:
        """Compose the grid. Of jobs that come out identical, the first stands for all."""
        distinct: dict[str, Draft] = {}
        for draft in map(self.draft, self.grid()):
            mark = draft.overrides if isinstance(draft.config, InputError) else draft.config
            distinct.setdefault(repr(mark), draft)
        return list(distinct.values())

    def compose(self, overrides: Sequence[str]) -> Composed:
        """Compose one job, without the keys of options that only other jobs chose."""
        overrides = [*_merged(self._defaults, overrides), *self.hydra]
        return compose(overrides, self.name, sweep=True, optional=self._optional)

    def describe(self, command: str) -> Study:
        """Return the heading of the dashboard."""
        values: dict[str, Any] = {"command": command, "small": self.small}
        values["fixed"] = self.values(self.overrides, swept=False)
        if self.name != "config":
            values |= {"title": Path(self.name).stem, "about": catalog.primary(self.name).summary}
        if self.base.get("_published"):
            values["published"] = OmegaConf.to_container(self.base._published)
        study: Study = registry.validate(Study, values)
        return study

    def folder(self, draft: Draft) -> Path:
        """Return ``hydra.sweep.dir``, which may name settings that all jobs share."""
        named = {key_of(override) for override in self.hydra}
        kind = "run" if "hydra.run.dir" in named and "hydra.sweep.dir" not in named else "sweep"
        return run_folder(self.compose(draft.overrides), kind)

    def subfolder(self, draft: Draft, number: int) -> str:
        """Return ``hydra.sweep.subdir``."""
        if (config := draft.composed) is None or isinstance(draft.config, InputError):
            return str(number)
        config.hydra["job"] |= {"num": number, "id": str(number)}
        if (pattern := config.hydra["sweep"]["subdir"]) == _NUMBERED:
            return str(number)
        name = Path(str(config.resolve(pattern)))
        if name.is_absolute() or ".." in name.parts or not name.parts:
            raise InputError(f"hydra.sweep.subdir={name} is not a folder inside hydra.sweep.dir.")
        return str(name)

    def _compose_base(self, overrides: Sequence[str]) -> DictConfig:
        """Leave out the jobs' settings, which may belong to an option that is swept."""
        parsed = map(_parse, overrides)
        shared = [
            str(o.input_line)
            for o in parsed
            if o.is_hydra_override()
            or o.key_or_group in STUDY_KEYS
            or (o.key_or_group == "experiment" and not o.is_sweep_override())
        ]
        return compose(shared, self.name, sweep=True).full()

    def _with_files(self, override: str) -> str:
        """Spell out the files of a ``data.path`` that is a wildcard, or a folder of scans."""
        if key_of(override) != "data.path":
            return override
        paths = [_parse(choice).value() for choice in self._choices(override)]
        if not all(isinstance(path, str) for path in paths):
            return override
        chosen = [
            self._choices(o)[0]
            for o in self.overrides
            if key_of(o) in ("data", "task", "experiment")
        ]
        tree = compose(chosen, self.name, sweep=True).tree
        # Training takes a folder as one data set.
        folders = tree["data"]["name"] == "kspace" and tree["task"]["name"] != "learn"
        files = [file for path in paths for file in files_of(str(path), folders)]
        return override if files == paths else f"data.path={','.join(map(literal, files))}"

    def _keys_of_some_jobs(self) -> set[str]:
        """Return the keys that some jobs have and others lack. One that none has stays an error."""
        groups, keys = catalog.groups(), {key_of(override) for override in self.overrides}
        if not set(groups) & set(self.swept):
            return set()
        lists = [
            self._choices(override) if key_of(override) in groups else [first]
            for override, first in zip(self.overrides, self.first(), strict=True)
        ]
        lacking = []
        for job in itertools.product(*lists):
            with suppress(InputError):
                lacking.append(compose([*job, *self.hydra], self.name, True, keys).skipped)
        return set.union(*lacking) - set.intersection(*lacking) if lacking else set()

    def _choices(self, override: str) -> list[str]:
        parsed = _parse(override)
        if not parsed.is_sweep_override():
            return [override]
        if not parsed.is_discrete_sweep():
            raise InputError(
                f"{override} is a range to search, not a list of values. Add --minimize nrmse."
            )
        with explained():
            values = list(parsed.sweep_string_iterator())
        if not values:
            raise InputError(f"{override} gives no values.")
        return [f"{parsed.get_key_element()}={value}" for value in values]

    def _command(self, overrides: Sequence[str]) -> str:
        """Return the command that runs one job alone."""
        words = ["kweave", *(word for path in catalog.user_folders for word in ("-cd", str(path)))]
        if self.name != "config":
            words += ["-cn", self.name, "hydra.mode=RUN"]
        words += [o for o in self.hydra if key_of(o) == "hydra.searchpath"]
        # A key that this job has already needs no +, and alone the job would refuse one.
        alone = (
            f"+{o}" if re.match(r"\+\w", o) and key_of(o) in self._optional else o
            for o in overrides
        )
        return shlex.join([*words, *alone])


def _parse(override: str) -> Override:
    with explained():
        return parse(override)


def _merged(*lists: Iterable[str]) -> list[str]:
    return list({key_of(override): override for override in itertools.chain(*lists)}.values())
