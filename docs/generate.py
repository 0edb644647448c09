"""Write the config reference from the YAML files. A test keeps the page equal to this output."""

import re
from pathlib import Path

import yaml

from kweave.config import catalog

PAGE = Path(__file__).with_name("config.md")
HEAD = """\
# Config reference

<!-- Written by `make docs` from the comments in conf/. -->

Choose an option with `group=option`, and set one of its keys with `group.key=value`. A
regularizer's keys sit under its name, as in `regularizer.tv.weight`. `kweave GROUP=OPTION --help`
prints an option's file, and `--cfg job` the whole config of a command.
"""


def keys(text, prefix):
    """Yield a table row for each commented `key: value` line, outside the defaults list."""
    parents = []
    for indent, key, value, comment in re.findall(
        r"^( *)(\w+): *(.*?)(?: +# (.*))?$", text, re.MULTILINE
    ):
        parents = [*parents[: len(indent) // 2], key]
        if value and comment:
            shown = "(see the file)" if len(value) > 40 else f"`{value}`"
            meaning = comment.replace("|", r"\|")
            yield f"| `{'.'.join([*prefix, *parents])}` | {shown} | {meaning} |"


def table(rows):
    return ["| Key | Default | Meaning |", "|---|---|---|", *rows, ""] if rows else []


def included(option):
    """Return an option's text, after that of the hidden siblings that it includes."""
    names = yaml.safe_load(option.text).get("defaults", [])
    hidden = [n for n in names if isinstance(n, str) and n.startswith("_") and n != "_self_"]
    return "".join(option.path.with_stem(n).read_text("utf-8") for n in hidden) + option.text


def reference():
    root = (catalog.CONF / "config.yaml").read_text("utf-8")
    groups = catalog.groups()
    lines = [HEAD, " · ".join(f"[{group}](#{group})" for group in groups), ""]
    lines += ["## For every run", "", *table(list(keys(root, [])))]
    for group in groups:
        default = re.search(rf"^  - {group}: (\w+)", root, re.MULTILINE)
        lines += [f"## {group}", ""]
        for name, option in catalog.options(group).items():
            mark = " (default)" if default and default[1] == name else ""
            lines += [f"**`{group}={name}`**{mark}: {option.summary}", ""]
            prefix = [] if "@package _global_" in option.text else [group]
            if group != "experiment":
                lines += table(list(keys(included(option), prefix)))
    return "\n".join(lines)


if __name__ == "__main__":
    PAGE.write_text(reference(), "utf-8")
