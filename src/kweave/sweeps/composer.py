"""Composing many jobs of one config, faster than Hydra composes each from scratch."""

import copy
import re
from collections.abc import Sequence
from typing import Any, cast

from hydra._internal.config_repository import CachingConfigRepository
from hydra._internal.defaults_list import create_defaults_list
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Override
from hydra.errors import HydraException
from hydra.plugins.config_source import ConfigResult
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from kweave.config.composition import compose, create_hydra, explained


class Composer:
    """Hydra's own steps, with each file read once and each choice of options merged once."""

    def __init__(self, name: str) -> None:
        self._name = name
        self._loader = cast(Any, create_hydra().config_loader)
        self._files = CachingConfigRepository(self._loader.repository)
        self._parser = OverridesParser.create(self._loader)
        self._parsed: dict[str, Override] = {}
        self._merged: dict[tuple[str, ...], DictConfig] = {}

    def parse(self, override: str) -> Override:
        if override not in self._parsed:
            with explained():
                self._parsed[override] = self._parser.parse_overrides([override])[0]
        return self._parsed[override]

    def compose(self, overrides: Sequence[str]) -> DictConfig:
        """Return a job's settings. The ``hydra`` node may be missing."""
        choices = tuple(filter(self._is_choice, overrides))
        values = [self.parse(override) for override in overrides if override not in choices]
        with explained():
            try:
                config = copy.deepcopy(self._merge(choices))
                OmegaConf.set_struct(config, True)
                self._loader._apply_overrides_to_config(values, config)
            except (HydraException, OmegaConfBaseException):
                return compose(overrides, self._name)  # which explains the fault
        return config

    def _merge(self, choices: tuple[str, ...]) -> DictConfig:
        if choices not in self._merged:
            parsed = [self.parse(re.sub("=null$", "=[]", choice)) for choice in choices]
            found = create_defaults_list(self._files, self._name, parsed, True, False).defaults
            ours = [file for file in found if not str(file.config_path).startswith("hydra/")]
            merged = self._loader._compose_config_from_defaults_list(ours, _Copies(self._files))
            merged.pop("hydra", None)
            self._merged[choices] = merged
        return self._merged[choices]

    def _is_choice(self, override: str) -> bool:
        parsed = self.parse(override)
        return self._files.group_exists(parsed.key_or_group) and not isinstance(
            parsed.value(), dict
        )


class _Copies:
    """A repository that hands out copies, since Hydra's merge writes into what it has read."""

    def __init__(self, files: CachingConfigRepository) -> None:
        self._files = files

    def load_config(self, config_path: str) -> ConfigResult | None:
        return copy.deepcopy(self._files.load_config(config_path))

    def __getattr__(self, name: str) -> Any:
        return getattr(self._files, name)
