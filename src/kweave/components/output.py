"""The options of ``output``: further formats for the image and its reference."""

from typing import Literal

from kweave.errors import InputError
from kweave.io.export.images import cfl_files, mat_files, nifti_files
from kweave.pipeline import Job
from kweave.runs.result import Result


def export(job: Job, *, formats: list[Literal["nifti", "cfl", "mat"]]) -> None:
    result = job.result
    names = [name for name in ("image", "reference") if name in result.arrays]
    if "image" not in names:
        job.note("this task makes no image, so output has no effect.")
        return
    axes, voxel = result.info["axes"], _voxel(result)
    if voxel is None and "nifti" in formats:
        job.note("the voxel size is unknown, so the NIfTI files say 1: set data.fov.")
    for name in names:
        image = result.arrays[name]
        if "nifti" in formats:
            result.files |= nifti_files(name, image, axes, voxel)
        if "cfl" in formats:
            result.files |= cfl_files(name, image, axes)
        if "mat" in formats:
            try:
                result.files |= mat_files(name, image, axes, voxel)
            except InputError as error:  # the finished image must still be saved
                job.note(str(error))


def _voxel(result: Result) -> list[float] | None:
    """Return (z, y, x) in metres. A slice of unknown thickness is as thick as a pixel is wide."""
    if (fov := result.info.get("fov")) is None:
        return None
    sizes = [length / n for length, n in zip(fov, result.image.shape[-len(fov) :], strict=True)]
    return sizes if len(sizes) == 3 else [result.info.get("thickness") or sizes[-1], *sizes]
