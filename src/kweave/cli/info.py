"""``kweave --info``: where a config comes from."""

from collections.abc import Iterator
from importlib.metadata import distributions

from kweave.config import catalog
from kweave.config.composition import Composed, dump
from kweave.errors import InputError


def info(config: Composed, part: str) -> str:
    """Return one of the parts that Hydra's ``--info`` has, or ``all``."""
    parts = {
        "plugins": ("Installed plugins", _plugins()),
        "searchpath": ("Config search path", map(str, catalog.folders())),
        "defaults": ("Defaults list, in the order of merging", _defaults(config)),
        "defaults-tree": ("Defaults tree", _tree(config, None)),
        "config": ("Config", dump(config, "job", False).splitlines()),
    }
    if part not in ("all", *parts):
        raise InputError(f"there is no --info {part}. Choose from: all, {', '.join(parts)}.")
    chosen = parts.values() if part == "all" else [parts[part]]
    return "\n\n".join("\n  ".join([f"{title}:", *lines]) for title, lines in chosen)


def _plugins() -> Iterator[str]:
    for package in distributions():
        if package.name.lower().startswith("hydra") or package.entry_points.select(
            group="kweave.plugins"
        ):
            yield f"{package.name} {package.version}"


def _defaults(config: Composed) -> Iterator[str]:
    for layer in config.layers:
        yield f"{layer.name:<34} {layer.package or '_global_':<14} {catalog.find(layer.name) or ''}"


def _tree(config: Composed, parent: str | None) -> Iterator[str]:
    names = {layer.name for layer in config.layers}
    for layer in config.layers:
        if (layer.parent if layer.parent in names else None) == parent:
            yield layer.name
            yield from (f"  {line}" for line in _tree(config, layer.name))
