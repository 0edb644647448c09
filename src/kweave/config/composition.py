"""Composing a config with Hydra, and turning it into plain values."""

import io
import re
import secrets
import sys
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import yaml
from hydra._internal.config_loader_impl import ConfigLoaderImpl
from hydra._internal.core_plugins.file_config_source import FileConfigSource
from hydra._internal.hydra import Hydra
from hydra._internal.sources_registry import SourcesRegistry
from hydra._internal.utils import create_config_search_path
from hydra.core.utils import JobRuntime, setup_globals
from hydra.errors import ConfigCompositionException, HydraException
from hydra.plugins.config_source import ConfigResult
from hydra.types import RunMode
from hydra.version import setbase
from omegaconf import DictConfig, ListConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from kweave.config import catalog
from kweave.config.overrides import check_options, unknown_key
from kweave.errors import InputError

#: What a study says about itself, which is no setting of its jobs.
STUDY_KEYS = ("_small", "_published", "_takes", "_metric")
_EXTRAS = {"joblib": "joblib", "submitit": "slurm", "optuna": "optuna"}


class _Files(FileConfigSource):
    """Hydra's source of config files, for files in any of the forms that editors save."""

    @staticmethod
    def scheme() -> str:
        return "kweave"

    def load_config(self, config_path: str) -> ConfigResult:
        path = Path(self.path, self._normalize_file_name(config_path))
        text = catalog.read_text(path)
        config = _parse(text, path)
        header = self._get_header_dict(text)
        return ConfigResult(self.provider, f"{self.scheme()}://{self.path}", config, header)


def _parse(text: str, path: Path) -> DictConfig | ListConfig:
    _check_backslashes(text, path)
    try:
        return OmegaConf.load(io.StringIO(text))
    except yaml.MarkedYAMLError as error:
        line = f"line {error.problem_mark.line + 1} of " if error.problem_mark else ""
        problem = "a tab; indent with spaces" if "\\t" in str(error.problem) else error.problem
        raise InputError(f"cannot read {line}{path}: {problem}.") from None
    except OSError:  # how OmegaConf refuses a file that is one bare value
        raise InputError(f"{path} holds no lines of the form key: value.") from None


def _check_backslashes(text: str, path: Path) -> None:
    r"""In double quotes, YAML would read the path ``"data\new"`` as two lines."""
    quoted = r"""^[^#'\n]*?(?:(?:path|dir|folder) *: *"|"(?=[A-Za-z]:\\))([^"\n]*)\""""
    for match in re.finditer(quoted, text, re.MULTILINE):
        if "\\" in match[1].replace("\\\\", "") and not re.search(
            r"\\(x[0-9A-F]{2}|u[0-9A-F]{4})", match[1]
        ):
            line = text.count("\n", 0, match.end()) + 1
            raise InputError(
                f"line {line} of {path} has backslashes in double quotes, which YAML reads as "
                f"escapes. Write '{match[1]}' in single quotes, or use forward slashes."
            )


def register_resolvers() -> None:
    """Make ``${now:...}`` and ``${unique:}`` known. Each worker process must call this."""
    setbase("1.3")
    setup_globals()
    OmegaConf.register_new_resolver(
        "unique", lambda: secrets.token_hex(3), replace=True, use_cache=True
    )


def create_hydra() -> Hydra:
    """Return a Hydra that searches our folders, and leaves a host program's global one alone."""
    register_resolvers()
    search_path = create_config_search_path(None)
    SourcesRegistry.instance().register(_Files)
    for folder in reversed(catalog.folders()):
        search_path.prepend("kweave", f"{_Files.scheme()}://{folder}")
    JobRuntime().set("name", "kweave")
    return Hydra(task_name="kweave", config_loader=ConfigLoaderImpl(search_path))


def compose(overrides: Sequence[str], name: str = "config", sweep: bool = False) -> DictConfig:
    """Compose the config, with its ``hydra`` node, from overrides that are already quoted."""
    primary = catalog.primary(name)
    if not re.search(r"^\W*defaults\W", primary.text, re.MULTILINE):
        _parse(primary.text, primary.path)  # a fault of syntax comes first
        raise InputError(f"{primary.path} needs the first line `defaults: [config, _self_]`.")
    check_options(overrides)
    # Hydra takes null for a group in a file, but on the command line only an empty list.
    overrides = ["experiment=[]" if o == "experiment=null" else o for o in overrides]
    mode = RunMode.MULTIRUN if sweep else RunMode.RUN
    loader = create_hydra().config_loader
    with explained():
        try:
            return loader.load_configuration(name, list(overrides), mode, from_shell=False)
        except ConfigCompositionException as error:
            if not (match := re.match(r"Could not override '([^']+)'", str(error))):
                raise
            choices = [o for o in overrides if o.partition("=")[0] in catalog.groups()]
            config = loader.load_configuration(name, choices, mode, from_shell=False)
            raise unknown_key(match[1], plain(config, resolve=False)) from None


def plain(config: DictConfig, resolve: bool = True) -> dict[str, Any]:
    """Return the job's settings as dictionaries and lists, without the ``hydra`` node."""
    with explained():
        keys = [str(key) for key in config if key not in ("hydra", *STUDY_KEYS)]
        job = OmegaConf.masked_copy(config, keys)
        values: Any = OmegaConf.to_container(job, resolve=resolve, throw_on_missing=resolve)
    if empty := [key for key, value in values.items() if value is None and catalog.options(key)]:
        raise InputError(f"`{empty[0]}:` has nothing under it in a config file. Remove that line.")
    return dict(values)


def dump(config: DictConfig, part: str, resolve: bool) -> str:
    """Return the YAML that ``--cfg`` prints: ``job``, ``hydra`` or ``all``."""
    shown = {"job": plain(config, resolve), "hydra": config.hydra, "all": config}
    return OmegaConf.to_yaml(shown[part])


def run_folder(config: DictConfig) -> Path:
    """Return ``hydra.run.dir``."""
    with explained():
        return Path(str(config.hydra.run.dir)).expanduser()


@contextmanager
def explained() -> Iterator[None]:
    """Turn the exceptions of Hydra, OmegaConf and YAML into short errors."""
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".*Defaults list is missing `_self_`")
            yield
    except (HydraException, OmegaConfBaseException, yaml.YAMLError) as error:
        lines = str(error).split("Config search path")[0].strip().splitlines()
        cause = str(error.__cause__ or "").splitlines()[:1]
        lines = _missing_plugin(str(error)) or lines
        raise InputError("\n".join([*lines[:5], *cause])) from error


def _missing_plugin(message: str) -> list[str]:
    for plugin, extra in _EXTRAS.items():
        found = any(re.match(rf"hydra_plugins\.\w*{plugin}", module) for module in sys.modules)
        if not found and re.search(rf"Could not \w+ 'hydra/\w+/{plugin}", message):
            return [f"Hydra's {plugin} plugin is missing: pip install 'kweave[{extra}]'."]
    return []
