"""Command-line overrides: making them safe for Hydra's grammar, and explaining its refusals."""

import os
import re
from collections.abc import Collection, Iterator, Mapping, Sequence
from functools import cache, lru_cache
from pathlib import Path
from typing import Any

from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Override
from hydra.errors import OverrideParseException

from kweave.config import catalog
from kweave.errors import InputError, suggest

_PATH_KEY = re.compile(r"(^|[._+])(path|dir|folder)$")


def quote_overrides(overrides: Sequence[str], sweep: bool = False) -> list[str]:
    """Quote paths, so that any that the shell passes as one argument is taken as it stands."""
    return [_quote_override(override, sweep) for override in overrides]


@lru_cache(4096)
def parse(override: str) -> Override:
    """Return an override as Hydra's grammar reads it. The result is shared."""
    return _parser().parse_overrides([override])[0]


def respelled(overrides: Sequence[str]) -> list[str]:
    """Return overrides with the habits of other Hydra programs put as kweave's groups need them."""
    common, words = catalog.default_choices(), list[str]()
    for override in overrides:
        group, value = key_of(override), override.partition("=")[2]
        if group in common and not value.startswith("{"):
            earlier = [word for word in words if word.lstrip("+").startswith(f"{group}=")]
            if override == f"~{group}" and catalog.find(f"{group}/none"):
                override = f"{group}=none"
            elif override in ("experiment=null", "+experiment=null"):
                override = "experiment=[]"  # Hydra takes null for a group only in a file
            elif override.startswith("+") and earlier and group in ("regularizer", "experiment"):
                words.remove(earlier[-1])
                key, _, first = earlier[-1].partition("=")
                names = ",".join(filter(None, (part.strip("[]") for part in (first, value))))
                override = f"{key}=[{names}]"
            elif override.startswith("+") and not value.startswith("["):
                override = f"+{group}=[{value}]" if group == "regularizer" else f"{group}={value}"
        words.append(override)
    keys = [*map(key_of, words)]
    # In release 0.1 this recipe had that regularizer, and commands set its weight.
    released = "experiment=learn_robust" in words and "regularizer.tikhonov.weight" in keys
    return words + ["regularizer=tikhonov"] * (released and "regularizer" not in keys)


def key_of(override: str) -> str:
    """Return the key that an override sets, adds or deletes."""
    return override.partition("=")[0].lstrip("+~")


def absolute_paths(node: Any, base: Path, files: Collection[str] = (), key: str = "") -> Any:
    """Return a config with its paths taken from `base`: those under a path's key, and `files`."""
    if isinstance(node, Mapping):
        return {k: absolute_paths(v, base, files, str(k)) for k, v in node.items()}
    if isinstance(node, list):
        return [absolute_paths(item, base, files, key) for item in node]
    if isinstance(node, str) and node:
        path = str(base / os.path.expanduser(node))  # noqa: PTH111, as Path's raises on "~text"
        if _PATH_KEY.search(key) or {path, f"{path}.cfl"} & set(files):
            return path
    return node


def flat(config: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    """Yield each dotted key of a config, with its value."""
    for key, value in config.items():
        if isinstance(value, Mapping):
            yield from flat(value, f"{prefix}{key}.")
        else:
            yield prefix + key, value


def check_options(overrides: Sequence[str]) -> None:
    """Refuse a choice that its group does not offer, before Hydra does so at length."""
    groups = catalog.groups()
    for override in overrides:
        key, _, value = override.lstrip("+").partition("=")
        if key in groups and re.fullmatch(r"[\w\[\], -]+", value):
            for name in re.findall(r"[\w-]+", value):
                if not catalog.find(f"{key}/{name}") and (key, name) != ("experiment", "null"):
                    catalog.option(key, name)


def unknown_key(key: str, config: Mapping[str, Any]) -> InputError:
    """Explain that `key` is not in the config: a typo, or a key of an option not chosen."""
    group, *path = key.split(".")
    if "_target_" in (group, *path):
        return target_error(key)
    tasks = catalog.options("task").items()
    if group not in config and (
        own := [name for name, task in tasks if re.search(rf"- /{re.escape(group)}\b", task.text)]
    ):
        choices = " or ".join(f"task={name}" for name in own)
        return InputError(f"the chosen task has no {group}. {key} goes with {choices}.")
    owners = [
        name
        for name, option in catalog.options(group).items()
        if path and re.search(rf"^{re.escape(path[0])}:", option.text, re.MULTILINE)
    ]
    if owners and path[0] not in (config.get(group) or {}):
        choices = " or ".join(f"{group}={name}" for name in owners)
        return InputError(f"{key} is not a setting of the chosen {group}. It goes with {choices}.")
    known = [*_keys(config), *catalog.groups()]
    hint = suggest(key, known) or " `kweave --cfg job` lists the settings."
    return InputError(f"{key} is not a setting.{hint}")


def target_error(key: str) -> InputError:
    return InputError(
        f"kweave does not read {key}. Name an option's code in the first line of its file, as "
        "`# @component module:function`, and give the file a line `name: OPTION`."
    )


class _Options:
    """What ``glob(*)`` asks of a config loader."""

    def get_group_options(self, group: str, **_: object) -> list[str]:
        return list(catalog.options(group))


@cache
def _parser() -> OverridesParser:
    options: Any = _Options()
    return OverridesParser.create(options)


def _keys(config: Mapping[str, Any], prefix: str = "") -> Iterator[str]:
    for key, value in config.items():
        yield prefix + key
        if isinstance(value, Mapping):
            yield from _keys(value, f"{prefix}{key}.")


def _quote_override(override: str, sweep: bool) -> str:
    key, equals, value = override.partition("=")
    if not equals and not key.startswith("~"):
        raise InputError(f"{override} is not of the form key=value. See `kweave --help`.")
    exists = os.path.lexists(value)
    if _PATH_KEY.search(key) and (exists or not re.match(r"null$|['\"]|.*\$\{", value)):
        several = sweep and not exists and not key.startswith("hydra.")
        return f"{key}={','.join(map(literal, _split_paths(value) if several else [value]))}"
    if key.endswith(".key") and not re.match(r"null$|['\"]|.*\$\{|\w+\(.*\)$", value):
        # The name of an array is text, even if it looks like 1_1 or 007.
        names = value.split(",") if sweep else [value]
        kept = (
            n
            if re.fullmatch(r"0|[1-9]\d*|(?!(?i:true|false|inf|nan)$)[A-Za-z]\w*", n)
            else literal(n)
            for n in names
        )
        override = f"{key}={','.join(kept)}"
    try:
        parsed = parse(override)
    except OverrideParseException:
        if not re.fullmatch(r"[+~]*[\w./@-]+", key) or value.startswith(("[", "{")):
            raise InputError(f"cannot read the override {override}. Write key=value.") from None
        return f"{key}={literal(value)}"
    if parsed.is_sweep_override() and not sweep:
        raise InputError(
            f"{override} gives several values. Add -m to run each, or write a list: "
            f"{key}=[{value}]."
        )
    return override


def _split_paths(value: str) -> list[str]:
    """Split at commas, except those inside the name of a file that exists."""
    pieces, paths = value.split(","), []
    while pieces:
        ends = (n for n in range(len(pieces), 1, -1) if os.path.lexists(",".join(pieces[:n])))
        end = next(ends, 1)
        paths.append(",".join(pieces[:end]))
        del pieces[:end]
    return paths


def literal(text: str) -> str:
    """Quote a text, so that Hydra and OmegaConf read nothing into it."""
    text = re.sub(r"(\\*)\$\{", r"\1\1\\${", text)
    return "'" + re.sub(r"(\\*)('|$)", lambda m: 2 * m[1] + "\\" * len(m[2]) + m[2], text) + "'"
