"""Reconstructing arrays that are already in memory."""

import tempfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from kweave.api import run
from kweave.errors import InputError
from kweave.io.result import Result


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
        (coil, *image) sensitivities. Without them, several channels get ESPIRiT's.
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
        "coils.axes": None if maps is None else "c" + "zyx"[4 - _numpy(maps).ndim :],
    }
    arguments = [f"{key}={value}" for key, value in settings.items() if value is not None]
    # Passing through scratch files gives arrays every check that a scan gets.
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as scratch:
        for (group, option), array in chosen.items():
            if array is not None:
                path = Path(scratch, f"{group if option == 'file' else option}.npy")
                np.save(path, _numpy(array), allow_pickle=False)
                arguments += [f"{group}={option}", f"{group}.path={path}"]
        extra = overrides.split() if isinstance(overrides, str) else overrides
        return run([*arguments, *extra], write=False)


def _numpy(array: Any) -> np.ndarray:
    return np.asarray(array.numpy(force=True) if hasattr(array, "resolve_conj") else array)
