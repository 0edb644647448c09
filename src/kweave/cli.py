"""The ``kweave`` command. Heavy imports wait until the arguments are known to need them."""

import argparse
import logging
import os
import shlex
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import NoReturn

import kweave
from kweave import catalog
from kweave.errors import InputError
from kweave.io.failures import explain, is_expected

_FAILED, _BAD_INPUT, _INTERRUPTED = 1, 2, 130


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command and return its exit code. ``KWEAVE_DEBUG=1`` shows tracebacks."""
    _print_notes()
    try:
        return _dispatch(list(sys.argv[1:] if argv is None else argv))
    except KeyboardInterrupt:
        print("interrupted", file=sys.stderr)
        return _INTERRUPTED
    except Exception as error:
        if os.environ.get("KWEAVE_DEBUG") or not is_expected(error):
            raise
        print(f"error: {explain(error)}", file=sys.stderr)
        return _BAD_INPUT if isinstance(error, InputError) else _FAILED


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}. See `kweave --help`.")


def _parse(argv: list[str]) -> argparse.Namespace:
    parser = _Parser(add_help=False, allow_abbrev=False)
    parser.add_argument("overrides", nargs="*")
    parser.add_argument("-h", "--help", action="store_true")
    parser.add_argument("--version", action="store_true")
    parser.add_argument("-m", "--multirun", action="store_true")
    parser.add_argument("-cn", "--config-name", default="config")
    parser.add_argument("-cd", "--config-dir", "-cp", "--config-path", type=Path)
    parser.add_argument("-c", "--cfg", choices=["job", "hydra", "all"])
    parser.add_argument("--small", action="store_true")
    parser.add_argument("--resolve", action="store_true")
    arguments = parser.parse_intermixed_args(argv)
    if arguments.config_dir is not None and not arguments.config_dir.is_dir():
        raise InputError(f"the config folder {arguments.config_dir} does not exist.")
    catalog.user_folders[:] = [arguments.config_dir.resolve()] if arguments.config_dir else []
    return arguments


def _dispatch(argv: list[str]) -> int:
    if argv[:1] == ["inspect"]:
        from kweave import inspection

        return inspection.main(argv[1:])
    arguments = _parse(argv)
    if arguments.version:
        print(f"kweave {kweave.__version__}")
        return 0
    if arguments.help:
        from kweave.usage import usage

        print(usage(arguments.overrides))
        return 0

    from omegaconf import OmegaConf

    from kweave.config import compose, plain
    from kweave.overrides import quote_overrides

    if not arguments.cfg and _is_sweep(arguments):
        from kweave.sweeps.plan import Plan
        from kweave.sweeps.sweep import run_sweep

        plan = Plan(arguments.config_name, arguments.overrides, arguments.small)
        sweep = run_sweep(plan, shlex.join(["kweave", *argv]))
        print(sweep.summary())
        failed = any(row.status != "finished" for row in sweep.rows)
        return _INTERRUPTED if sweep.interrupted else _FAILED * failed

    overrides = quote_overrides(arguments.overrides, arguments.multirun)
    config = compose(overrides, arguments.config_name, arguments.multirun)
    if arguments.cfg:
        shown = {"job": plain(config, arguments.resolve), "hydra": config.hydra, "all": config}
        print(OmegaConf.to_yaml(shown[arguments.cfg]), end="")
        return 0

    from kweave.api import run_composed

    result = run_composed(config, argv)
    print(result.summary())
    return _INTERRUPTED if result.status == "interrupted" else 0


def _is_sweep(arguments: argparse.Namespace) -> bool:
    from hydra.types import RunMode

    from kweave.config import compose

    modes = [o for o in arguments.overrides if o.startswith("hydra.mode=")]
    if arguments.multirun or arguments.small:
        return True
    if arguments.config_name == "config" and not modes:
        return False
    return bool(compose(modes, arguments.config_name, sweep=True).hydra.mode == RunMode.MULTIRUN)


def _print_notes() -> None:
    logger = logging.getLogger("kweave")
    handler = logging.StreamHandler()
    handler.setFormatter(logging.Formatter("note: %(message)s"))
    logger.handlers, logger.propagate = [handler], False
    logger.setLevel(logging.INFO)
