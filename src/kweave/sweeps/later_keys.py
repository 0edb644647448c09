"""Leaving out of a config what kweave has gained since format 1, so that its hash stays the same.

``format1.json`` lists the groups and keys of that format. It never changes.
"""

import json
from collections.abc import Mapping
from functools import cache
from pathlib import Path
from typing import Any

from kweave.config import catalog, registry
from kweave.config.composition import compose, plain
from kweave.config.overrides import flat


def without_later_defaults(config: Mapping[str, Any]) -> dict[str, Any]:
    """Drop each group and each key that format 1 lacks, if it has its default."""
    task = config.get("task", {}).get("name")
    groups = _known("groups") | _known(f"groups of task={task}")
    kept = _without(config, _later("config", catalog.CONF / "config.yaml"))
    for group, node in list(kept.items()):
        if not isinstance(node, Mapping) or not (catalog.CONF / group).is_dir():
            continue
        if group not in groups and node == _defaults(task, tuple(catalog.folders())).get(group):
            del kept[group]
        elif group == "regularizer":
            kept[group] = {name: _of_option(group, name, keys or {}) for name, keys in node.items()}
        else:
            kept[group] = _of_option(group, node.get("name"), node)
    return kept


def _of_option(group: str, name: str | None, node: Mapping[str, Any]) -> dict[str, Any]:
    return _without(node, _later(f"{group}={name}", catalog.CONF / group / f"{name}.yaml"))


def _without(node: Mapping[str, Any], later: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    kept = {}
    for key, value in node.items():
        if isinstance(value, Mapping) and value:
            if rest := _without(value, later, f"{prefix}{key}."):
                kept[key] = rest
        elif prefix + key not in later or later[prefix + key] != value:
            kept[key] = value
    return kept


@cache
def _later(option: str, file: Path) -> dict[str, Any]:
    """Return the later keys of one of kweave's own files, with their defaults."""
    if not file.is_file():
        return {}
    group, _, name = option.partition("=")
    values = registry.read(catalog.Option(group, name, file))
    if name and "name" not in values:  # the keys of a regularizer or a task lie under its name
        values = values.get(name) or values.get(group) or {}
    later = {k: v for k, v in flat(values) if k not in {"name", *_known(option)}}
    # Format 1 took this gradient always, so a job without it is another job.
    return later | {"assume_converged": True} if option == "task=learn" else later


@cache
def _defaults(task: str | None, folders: tuple[Path, ...]) -> dict[str, Any]:
    config = plain(compose([f"task={task}"] if task else []), resolve=False)
    return _without(config, _later("config", catalog.CONF / "config.yaml"))


@cache
def _known(entry: str) -> frozenset[str]:
    table = json.loads(Path(__file__).with_name("format1.json").read_bytes())
    return frozenset(table.get(entry, "").split())
