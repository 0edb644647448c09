"""Running kweave from Python."""

import os
import shlex
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from kweave.config.composition import Composed, compose, plain, run_folder
from kweave.config.habits import use_searchpath
from kweave.config.overrides import quote_overrides
from kweave.errors import InputError
from kweave.runs.result import Result

if TYPE_CHECKING:
    from kweave.pipeline import Reconstruction


def run(overrides: Sequence[str] = (), *, write: bool = True) -> Result:
    """Run one job from the overrides of the command line, and return its result.

    Files are written as the command would write them, unless `write` is false. Bad input raises
    `InputError`. After Ctrl-C, the current image is saved and `KeyboardInterrupt` goes on.
    """
    overrides = _words(overrides)
    return _completed(run_composed(_compose(overrides), overrides, write))


def reconstruct(
    kspace: ArrayLike,
    overrides: Sequence[str] = (),
    *,
    axes: str | None = None,
    mask: ArrayLike | None = None,
    trajectory: ArrayLike | None = None,
    units: str | None = None,
    shape: Sequence[int] | None = None,
    maps: ArrayLike | None = None,
    field: ArrayLike | None = None,
) -> Result:
    """Reconstruct NumPy arrays or torch tensors, and leave no files behind.

    Parameters
    ----------
    kspace, axes
        The data, and a letter for each of its axes as in ``data.axes``. With a trajectory, the
        default is the tail of ``csr``: coil, shot, readout.
    overrides
        Any further settings, such as ``["regularizer=wavelet", "strength=2"]``.
    mask
        Undersamples Cartesian data.
    trajectory, units, shape
        The sample axes of `kspace` and then the coordinates, their units, and the image's size.
    maps
        (coil, *image) sensitivities, after an axis of slices if `axes` has one.
        Without them, several channels get ESPIRiT's.
    field
        A field map in Hz.
    """
    if mask is not None and trajectory is not None:
        raise InputError("give a mask or a trajectory, not both.")
    if axes is None and trajectory is not None:
        axes = "csr"[-_numpy(kspace).ndim :]
    chosen = {
        ("data", "kspace"): kspace,
        ("sampling", "mask"): mask,
        ("sampling", "trajectory"): trajectory,
        ("coils", "file"): maps,
        ("field", "file"): field,
    }
    settings = {
        "data.axes": axes,
        "data.shape": None if shape is None else f"[{','.join(map(str, shape))}]",
        "sampling.units": units,
        "coils.axes": None if maps is None else _map_axes(_numpy(maps).ndim, axes or ""),
    }
    arguments = [f"{key}={value}" for key, value in settings.items() if value is not None]
    arrays = {}
    for (group, option), array in chosen.items():
        if array is not None:
            arrays[name := f"<{group if option == 'file' else option}>"] = _numpy(array)
            arguments += [f"{group}={option}", f"{group}.path={name}"]
    arguments += _words(overrides)
    return _completed(run_composed(_compose(arguments), arguments, False, arrays))


def configure(overrides: Sequence[str] = ()) -> "Reconstruction":
    """Return the reconstruction that these overrides describe, for acquisitions of your own.

    What the overrides leave to ``auto`` is decided by the first acquisition.
    """
    from kweave.components.reconstruction import configured
    from kweave.pipeline import Job

    config = _compose(_words(overrides))
    return configured(Job(Result(plain(config), info=config.info)))


def load(folder: str | os.PathLike[str]) -> Result:
    """Read a run's folder."""
    return Result.load(Path(folder))


def run_composed(
    config: Composed,
    arguments: Sequence[str],
    write: bool = True,
    arrays: Mapping[str, np.ndarray] | None = None,
) -> Result:
    """Run a composed config in its folder. `arguments` are what the user typed for it."""
    from kweave.tasks.runner import execute

    return execute(**job_of(config, arguments, write), arrays=arrays)


def job_of(config: Composed, arguments: Sequence[str], write: bool = True) -> dict[str, Any]:
    """Return what `execute` needs to run a composed config, as plain values."""
    repeatable = [argument for argument in arguments if not argument.startswith("hydra.run.dir=")]
    folder, files = (run_folder(config), config.files()) if write else (None, {})
    where = {"folder": folder, "files": files, "command": shlex.join(["kweave", *repeatable])}
    return {"config": plain(config), "info": config.info, **where}


def _compose(arguments: Sequence[str]) -> Composed:
    overrides = quote_overrides(arguments)
    use_searchpath("config", overrides)
    return compose(overrides)


def _words(overrides: Sequence[str]) -> list[str]:
    return shlex.split(overrides) if isinstance(overrides, str) else list(overrides)


def _completed(result: Result) -> Result:
    if result.status == "interrupted":
        raise KeyboardInterrupt
    return result


def _map_axes(ndim: int, axes: str) -> str:
    return "lcyx" if "l" in axes and ndim == 4 else "c" + "zyx"[4 - ndim :]


def _numpy(array: Any) -> np.ndarray:
    return np.asarray(array.numpy(force=True) if hasattr(array, "resolve_conj") else array)
