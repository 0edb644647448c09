"""``kweave -sc``: completion of groups, options and keys in bash, zsh and fish."""

import os
import re
from contextlib import suppress
from pathlib import Path

from kweave.config import catalog
from kweave.errors import InputError

_BASH = """\
_kweave() {
    local IFS=$'\\n'
    COMPREPLY=($(COMP_LINE="${COMP_LINE:0:COMP_POINT}" kweave -sc query=bash 2>/dev/null))
}
complete -o nospace -o default -F _kweave kweave"""
_SCRIPTS = {
    "install": {
        "bash": _BASH,
        "zsh": f"autoload -U +X bashcompinit && bashcompinit\n{_BASH}",
        "fish": "complete -c kweave -a '(COMP_LINE=(commandline -cp) kweave -sc query=fish)'",
    },
    "uninstall": {
        "bash": "complete -r kweave",
        "zsh": "compdef -d kweave",
        "fish": "complete -e -c kweave",
    },
}
_FLAGS = (
    "--cfg --config-dir --config-name --help --hydra-help --info --maximize --minimize "
    "--multirun --resolve --small --version"
)


def respond(words: list[str]) -> str:
    """Answer ``install=SHELL``, ``uninstall=SHELL``, or a shell's ``query=SHELL``."""
    action, _, shell = "".join(words[:1]).partition("=")
    if action not in ("query", *_SCRIPTS) or shell not in _SCRIPTS["install"]:
        raise InputError('write eval "$(kweave -sc install=bash)", or the same for zsh or fish.')
    if action != "query":
        return _SCRIPTS[action][shell]
    found = candidates(os.environ.get("COMP_LINE", ""))
    # For bash, a new word starts after the equals sign.
    return "\n".join(re.sub(r"^[^=]*=(?=.)", "", w) if shell == "bash" else w for w in found)


def candidates(line: str) -> list[str]:
    """Return what the last word of a command line may become."""
    *before, word = re.split(r"\s+", re.sub("['\"]", "", line))
    flags = dict(zip(before, [*before[1:], ""], strict=True))
    folder = next(filter(None, map(flags.get, ("-cd", "--config-dir", "-cp"))), None)
    catalog.user_folders[:] = [Path(folder).expanduser().resolve()] if folder else []
    key, equals, value = word.lstrip("+~").partition("=")
    if before[-1:] in (["-cn"], ["--config-name"]):
        known = list(catalog.studies())
    elif before[-1:] in (["-cd"], ["--config-dir"]) or {"report", "inspect"} & {*before[1:2]}:
        known = []
    elif word.startswith("-"):
        known = _FLAGS.split()
    elif equals:
        start = word.removesuffix(re.split(r"[,\[]", value)[-1])
        known = [start + name for name in catalog.options(key)]
    else:
        name = flags.get("-cn") or flags.get("--config-name") or "config"
        known = [word.removesuffix(key) + stem for stem in _keys(before, name, key)]
    return sorted({candidate for candidate in known if candidate.startswith(word)})


def _keys(before: list[str], name: str, start: str) -> list[str]:
    """Return the groups, and the keys of the options that the line has chosen, to the next dot."""
    from kweave.config.composition import compose
    from kweave.config.overrides import flat

    groups = catalog.groups()
    stems = [f"{group}=" for group in (*groups, "hydra/launcher")]
    chosen = [
        word.partition("=") for word in before if word.lstrip("+").partition("=")[0] in groups
    ]
    keys = ["hydra.run.dir", "hydra.sweep.dir"]
    swept = [[] if "[" in value else value.split(",") for *_, value in chosen]
    for n in range(max([1, *map(len, swept)])):
        job = [
            f"{key}={values[n % len(values)] if values else value}"
            for (key, _, value), values in zip(chosen, swept, strict=True)
        ]
        with suppress(InputError):
            keys += [key for key, _ in flat(compose(job, name, sweep=True).tree)]
    for key in (key for key in keys if not key.endswith(".name")):
        dot = key.find(".", len(start))
        stems.append(f"{key}=" if dot < 0 else key[: dot + 1])
    return stems
