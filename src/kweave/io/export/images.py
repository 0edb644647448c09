"""An image as the files of other programs. Each writer returns contents by file name."""

import gzip
import io
from collections.abc import Sequence

import numpy as np

from kweave.errors import InputError
from kweave.io.arrays.cfl import cfl_contents


def nifti_files(
    name: str, image: np.ndarray, axes: str, voxel: Sequence[float] | None
) -> dict[str, bytes]:
    """Return magnitude and phase as (x, y, z, time, ...). `voxel` is (z, y, x), in metres."""
    import nibabel

    volume = (image if "z" in axes else image[..., None, :, :]).T
    sizes = [1.0] * 3 if voxel is None else [1e3 * length for length in reversed(voxel)]
    affine = np.diag([*sizes, 1.0])
    affine[:3, 3] = [-size * (n // 2) for size, n in zip(sizes, volume.shape, strict=False)]
    version = nibabel.Nifti1Image if max(volume.shape) < 2**15 else nibabel.Nifti2Image
    files = {}
    for suffix, values in (("", np.abs(volume)), ("_phase", np.angle(volume))):
        nifti = version(values, affine)
        nifti.header.set_xyzt_units("unknown" if voxel is None else "mm")
        files[f"{name}{suffix}.nii.gz"] = gzip.compress(nifti.to_bytes(), 1, mtime=0)
    return files


def cfl_files(name: str, image: np.ndarray, axes: str) -> dict[str, bytes]:
    """Return the image with space in BART's first dimensions, channels in 3 and time in 10."""
    spatial = [axis for axis in axes if axis in "zyx"]
    places = {axis: k for k, axis in enumerate(spatial)} | {"c": 3, "t": 10, "b": 11}
    padded = image.reshape(*image.shape, *[1] * (16 - image.ndim))
    array = np.moveaxis(padded, range(image.ndim), [places[axis] for axis in axes])
    return {name + suffix: content for suffix, content in cfl_contents(array).items()}


def mat_files(
    name: str, image: np.ndarray, axes: str, voxel: Sequence[float] | None
) -> dict[str, bytes]:
    """Return a MATLAB v5 file with the image as it is, its axes and its voxel size in metres."""
    from scipy.io import savemat

    if image.nbytes >= 2**31:
        raise InputError("a MATLAB v5 file holds at most 2 GB: use output=nifti or output=cfl.")
    buffer = io.BytesIO()
    savemat(buffer, {name: image, "axes": axes} | ({} if voxel is None else {"voxel": voxel}))
    return {f"{name}.mat": buffer.getvalue()}
