"""Running kweave from Python."""

import os
import shlex
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from kweave.config import compose, plain, run_folder
from kweave.io.result import Result
from kweave.overrides import quote_overrides

if TYPE_CHECKING:
    from omegaconf import DictConfig


def run(overrides: Sequence[str] = (), *, write: bool = True) -> Result:
    """Run one job from the overrides of the command line, and return its result.

    Files are written as the command would write them, unless `write` is false. Bad input raises
    `InputError`. After Ctrl-C, the current image is saved and `KeyboardInterrupt` goes on.
    """
    overrides = shlex.split(overrides) if isinstance(overrides, str) else list(overrides)
    result = run_composed(compose(quote_overrides(overrides)), overrides, write)
    if result.status == "interrupted":
        raise KeyboardInterrupt
    return result


def load(folder: str | os.PathLike[str]) -> Result:
    """Read a run's folder."""
    return Result.load(Path(folder))


def run_composed(config: "DictConfig", arguments: Sequence[str], write: bool = True) -> Result:
    """Run a composed config in its folder. `arguments` are what the user typed for it."""
    from kweave.runner import execute

    repeatable = [argument for argument in arguments if not argument.startswith("hydra.run.dir=")]
    folder = run_folder(config) if write else None
    return execute(plain(config), folder, shlex.join(["kweave", *repeatable]))
