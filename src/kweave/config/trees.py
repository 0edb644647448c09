"""Configs as nested dictionaries, merged by OmegaConf's rules without the cost of its nodes."""

import re
from collections.abc import Mapping
from copy import deepcopy
from typing import Any

from kweave.errors import InputError

Tree = dict[str, Any]
#: What `lookup` returns for a key that a tree lacks.
ABSENT: Any = object()


def nested(key: str, value: Any) -> Any:
    """Return the tree that holds only `value`, under a dotted key."""
    for step in reversed(_steps(key)):
        value = {step: value}
    return value


def merge(tree: Tree, other: Mapping[str, Any], prefix: str = "") -> None:
    """Write a copy of `other` into `tree`. Blocks merge; lists and values replace."""
    for key, value in other.items():
        old = tree.get(key)
        if {type(old), type(value)} == {dict, list}:
            raise InputError(f"{prefix}{key} is given both as a list and as a block of keys.")
        if isinstance(old, dict) and isinstance(value, dict):
            merge(old, value, f"{prefix}{key}.")
        elif value != "???" or key not in tree:
            tree[key] = deepcopy(value)


def lookup(tree: Any, key: str) -> Any:
    """Return the value under a dotted key, which may index lists."""
    for step in _steps(key):
        if (place := _place(tree, step)) is ABSENT:
            return ABSENT
        tree = tree[place]
    return tree


def first_absent(tree: Tree, key: str, value: Any) -> str | None:
    """Return a key that setting `key` to `value` would add."""
    if (old := lookup(tree, key)) is ABSENT:
        return key
    inner = value.items() if isinstance(value, dict) and isinstance(old, dict) else ()
    return next(filter(None, (first_absent(tree, f"{key}.{k}", v) for k, v in inner)), None)


def assign(tree: Tree, key: str, value: Any) -> None:
    """Merge a value in under a dotted key, and make the blocks on the way."""
    *parents, last = _steps(key)
    node: Any = tree
    for step, following in zip(parents, [*parents[1:], last], strict=False):
        place = _place(node, step)
        if place is ABSENT or not isinstance(node[place], dict | list):
            node[place := step if place is ABSENT else place] = {}
        node = node[place]
        if isinstance(node, list) and _place(node, following) is ABSENT:
            raise InputError(f"{key} is no entry of the list {node}.")
    if isinstance(node, list):
        node[int(last)] = deepcopy(value)
    else:
        merge(node, {last: value}, "".join(f"{step}." for step in parents))


def remove(tree: Tree, key: str) -> None:
    *parents, last = _steps(key)
    node = lookup(tree, ".".join(parents))
    del node[_place(node, last)]


def _steps(key: str) -> list[str]:
    return re.findall(r"[^.\[\]]+", key)


def _place(node: Any, step: str) -> Any:
    if isinstance(node, list) and re.fullmatch(r"-?\d+", step):
        return int(step) if -len(node) <= int(step) < len(node) else ABSENT
    return step if isinstance(node, dict) and step in node else ABSENT
