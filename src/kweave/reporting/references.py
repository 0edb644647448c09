"""The works behind a run's methods."""

import tomllib
from collections.abc import Mapping
from functools import cache
from pathlib import Path
from typing import Any

from kweave.config import catalog
from kweave.config.overrides import flat


def bibliography() -> dict[str, str]:
    """Return each work in full, by its authors and year."""
    return {name: f"{name}. {work['title']}. {work['source']}." for name, work in _works().items()}


def references(config: Mapping[str, Any]) -> list[str]:
    """Return the works that a run of this config would cite."""
    settings = {key: value for key, value in flat(config) if value is not None}
    choices = [
        (key[: -len(".name")], str(v)) for key, v in settings.items() if key.endswith(".name")
    ]
    choices += [("regularizer", name) for name in config.get("regularizer") or ()]
    options = (catalog.options(group).get(name) for group, name in choices)
    text = " ".join(option.summary for option in options if option is not None)
    used = {*settings, *(f"{key}={value}" for key, value in [*settings.items(), *choices])}
    return [
        entry
        for name, entry in bibliography().items()
        if name in text or used & set(_works()[name].get("used_by", "").split())
    ]


@cache
def _works() -> dict[str, dict[str, str]]:
    return tomllib.loads(Path(__file__).with_name("references.toml").read_text("utf-8"))
