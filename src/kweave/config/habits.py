"""Hydra's own settings: those that kweave follows, and a note for each of the others."""

import re
from collections.abc import Iterator, Mapping, Sequence
from copy import deepcopy
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import yaml
from hydra.core.override_parser.types import Override
from omegaconf import OmegaConf

from kweave.config import catalog, loader, trees
from kweave.config.overrides import flat, key_of, parse
from kweave.config.trees import Tree
from kweave.errors import InputError

_LOGGING = "notes and warnings go to standard error and run.json"
_UNSUPPORTED = {
    "hydra.job.chdir": "a run stays in its directory, and writes to hydra.run.dir",
    "hydra.verbose": "KWEAVE_DEBUG=1 shows tracebacks, and history.csv each iteration",
    "hydra.job.env_set": "set the variables in the shell, or in hydra.launcher.setup",
    "hydra.job.env_copy": "jobs inherit the environment",
    "hydra.callbacks": "call kweave.run from Python to act before or after a job",
    "hydra.job_logging": _LOGGING,
    "hydra.hydra_logging": _LOGGING,
    "hydra.help": "the help is kweave's own",
    "hydra.hydra_help": "the help is kweave's own",
}
_FOR_SWEEPS = ("hydra.sweep.", "hydra.sweeper.", "hydra.launcher.")


def use_searchpath(name: str, overrides: Sequence[str]) -> None:
    """Add the folders of ``hydra.searchpath`` to the catalog, for the command that starts now."""
    catalog.search_folders.clear()
    with loader.explained():
        typed = [parse(o).value() for o in overrides if key_of(o) == "hydra.searchpath"]
        content = loader.read(path) if (path := catalog.find(name)) else {}
    entries = typed[-1] if typed else trees.lookup(content, "hydra.searchpath")
    if entries is trees.ABSENT or entries is None:
        return
    if not isinstance(entries, list):
        raise InputError(f"hydra.searchpath is a list: write 'hydra.searchpath=[{entries}]'.")
    catalog.search_folders[:] = [_folder(str(entry)) for entry in entries]


def for_job(node: Tree, overrides: Sequence[Override], choices: Mapping[str, Any]) -> Tree:
    """Return the ``hydra`` node with the parts that differ from job to job."""
    hydra = node | {key: deepcopy(node[key]) for key in ("run", "sweep", "job", "runtime")}
    hydra["overrides"] = {"hydra": [], "task": []}
    naming = hydra["job"]["config"]["override_dirname"]
    named = []
    for override in overrides:
        key, line = override.key_or_group, str(override.input_line)
        hydra["overrides"]["hydra" if override.is_hydra_override() else "task"].append(line)
        if key in ("hydra.run.dir", "hydra.sweep.dir"):
            hydra[key.split(".")[1]]["dir"] = str(override.value())
        elif not override.is_hydra_override() and key not in naming["exclude_keys"]:
            named.append(line)
    hydra["job"]["override_dirname"] = (
        naming["item_sep"].join(sorted(named)).replace("=", naming["kv_sep"])
    )
    hydra["runtime"] |= {"choices": dict(choices), "cwd": str(Path.cwd())}
    return hydra


def unsupported(
    layers: Sequence[loader.Layer], overrides: Sequence[Override], hydra: Tree, sweep: bool
) -> Iterator[str]:
    """Name each of Hydra's settings that the files or the command make, to no effect."""
    typed = [override.key_or_group.replace("/", ".") for override in overrides]
    keys = [key for layer in layers for key, _ in flat(layer.settings.get("hydra") or {}, "hydra.")]
    for key, instead in _UNSUPPORTED.items():
        if any(f"{k}.".startswith(f"{key}.") for k in keys + typed) and trees.lookup(
            {"hydra": hydra}, key
        ):
            yield f"{key} has no effect: {instead}."
    if not sweep:
        yield from (
            f"{k} acts only on a sweep. Add -m." for k in typed if k.startswith(_FOR_SWEEPS)
        )


def as_yaml(values: Any) -> str:
    """Return YAML that OmegaConf reads back as the same values."""
    return yaml.dump(values, Dumper=_Dumper, sort_keys=False, allow_unicode=True)


class _Dumper(getattr(yaml, "CSafeDumper", yaml.SafeDumper)):  # type: ignore[misc]
    def ignore_aliases(self, data: Any) -> bool:
        return True


# OmegaConf reads 1e-3 as a number, so such a text needs its quotes.
_Dumper.add_implicit_resolver(
    "tag:yaml.org,2002:float", re.compile(r"[-+]?[\d_.]+[eE][-+]?\d+$"), list("-+0123456789.")
)


def _folder(entry: str) -> Path:
    scheme, _, place = entry.rpartition("://")
    folder: Path | None = None
    if scheme == "pkg":
        package, *inside = re.split(r"[./]", place)
        spec = find_spec(package) if package.isidentifier() else None
        roots = (spec and spec.submodule_search_locations) or ()
        folder = next((Path(root, *inside) for root in roots), None)
    elif scheme in ("", "file"):
        with loader.explained():
            folder = Path(OmegaConf.create({"place": place}).place).expanduser()
    if folder is None or not folder.is_dir():
        raise InputError(
            f"hydra.searchpath names {entry}, which is no folder. Write file://FOLDER, or "
            "pkg://PACKAGE.FOLDER."
        )
    return folder.resolve()
