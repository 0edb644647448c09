"""``kweave rerun``: a run again, from the config that it saved."""

import logging
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import yaml
from hydra.core.override_parser.overrides_parser import OverridesParser

from kweave import catalog, registry
from kweave.config import compose, plain, run_folder
from kweave.errors import InputError
from kweave.io.result import Result, read_record
from kweave.overrides import absolute_paths, key_of, quote_overrides, unknown_key

_logger = logging.getLogger("kweave")


def rerun(folder: Path, arguments: Sequence[str], command: str) -> Result:
    """Repeat a run in a new folder. `arguments` may change its values, and choose a logger."""
    record = read_record(folder)
    if not record["config"]:
        raise InputError(f"the job in {folder} has no config: {record['error']}")
    # If the files have moved, the paths are taken as they were typed, from here.
    there = all(Path(path).is_file() for path in record["inputs"])
    base = Path(record["info"].get("directory", ".")) if there else Path()
    config = absolute_paths(record["config"], base.absolute(), record["inputs"])
    # Whoever made the run chose its logger; nothing leaves this machine on their word.
    config |= {"logger": registry.defaults("logger", "local"), "report": True}
    if added := _complete(config):
        _logger.warning(f"the run is older than {', '.join(added)}: the defaults are used.")
    overrides = sorted(quote_overrides(arguments), key=lambda o: key_of(o) != "logger")
    for override in overrides:
        if not override.startswith("hydra."):
            _change(config, override)
    target = run_folder(compose([o for o in overrides if o.startswith("hydra.")]))

    from kweave.runner import execute

    result = execute(config, target, command)
    for path, digest in result.inputs.items():
        if record["inputs"] and digest not in record["inputs"].values():
            _logger.warning(f"{path} has changed: it is not a file that the first run read.")
    for name, version in result.versions.items():
        if record["versions"].get(name, version) != version:
            _logger.warning(f"the first run had {name} {record['versions'][name]}, not {version}.")
    return result


def _complete(config: dict[str, Any]) -> list[str]:
    """Give a config the settings that later releases added, and return their keys."""
    root = yaml.safe_load(catalog.primary("config").text)
    today = plain(compose([f"task={config['task']['name']}"]), resolve=False)
    # Of the groups, only those of every run: the others came with an option, and are saved with it.
    common = {
        *root,
        *(key for entry in root["defaults"] if isinstance(entry, dict) for key in entry),
    }
    added = [key for key in today if key in common and key not in config]
    config |= {key: today[key] for key in added}
    for key, node in config.items():
        if isinstance(node, dict):
            named = node.get("name") in catalog.options(key)
            own = registry.defaults(key, node["name"]) if named else {}
            for name, value in (root.get(key, {}) | (own if "name" in own else {})).items():
                if name not in node:
                    node[name] = value
                    added.append(f"{key}.{name}")
    return added


def _change(config: dict[str, Any], override: str) -> None:
    key, value = key_of(override), OverridesParser.create().parse_overrides([override])[0].value()
    if key == "logger":
        config[key] = registry.defaults(key, str(value))
        return
    if key in catalog.groups() or override.startswith("~"):
        raise InputError(f"a rerun can change values, but not {override}. Start a new run.")
    *parents, last = key.split(".")
    node: Any = config
    for parent in parents:
        node = node.get(parent) if isinstance(node, dict) else None
    if not isinstance(node, dict) or last not in node:
        raise unknown_key(key, config)
    node[last] = value
