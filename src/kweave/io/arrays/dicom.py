"""DICOM images: one file, or a folder whose series each become an array."""

from collections import defaultdict
from pathlib import Path
from typing import Any

import numpy as np
import pydicom
from pydicom.pixels import apply_color_lut

from kweave.errors import InputError
from kweave.io.arrays.stored import MOST_COMPRESSION, Stored, check_claim, reading
from kweave.io.memory import require_memory

_GREY = np.array([0.299, 0.587, 0.114], np.float32)


def dicom_files(folder: Path) -> list[Path]:
    """Return the DICOM files of a folder, whatever their endings."""
    files = sorted(path for path in folder.iterdir() if path.is_file())
    return [path for path in files if path.suffix == ".dcm" or pydicom.misc.is_dicom(path)]


def dicom_arrays(path: Path) -> dict[str, Stored]:
    """Return (t, z, y, x) without short axes: slices by position, and repeats of one as time."""
    files = dicom_files(path) if path.is_dir() else [path]
    if not files:
        raise InputError(f"{path} is a folder without DICOM files: give the path of a file.")
    require_memory(6 * sum(file.stat().st_size for file in files), path.name)
    series = defaultdict(list)
    for file in files:
        with reading(file):
            dataset = pydicom.dcmread(file, force=True)
            if "Rows" in dataset or len(files) == 1:  # reports and indexes hold no image
                series[str(dataset.get("SeriesNumber", 1))].append((file, dataset))
    return {
        path.stem if len(series) == 1 else f"series{number}": _series(path, members)
        for number, members in series.items()
    }


def _series(path: Path, members: list[tuple[Path, Any]]) -> Stored:
    members.sort(key=lambda member: int(member[1].get("InstanceNumber") or 0))
    frames = [(d, k) for _, d in members for k in range(int(d.get("NumberOfFrames") or 1))]
    first = members[0][1]
    if "Rows" not in first:
        raise InputError(f"{path.name} holds no DICOM image.")
    places = _places(frames)
    levels = sorted(set(places))
    order = [[k for k, place in enumerate(places) if place == level] for level in levels]
    shape = (len(order[0]), len(levels), int(first.Rows), int(first.Columns))
    kept = [n > 1 for n in shape[:2]] + [True, True]
    short = tuple(n for n, keep in zip(shape, kept, strict=True) if keep)

    def read(index: tuple[slice, ...]) -> np.ndarray:
        planes = [plane for file, dataset in members for plane in _planes(file, dataset)]
        if len({len(repeats) for repeats in order}) > 1 or len({p.shape for p in planes}) > 1:
            raise InputError(f"the images in {path.name} do not make one volume: give one file.")
        return np.stack(planes)[np.array(order).T].reshape(short)[index]

    pixel = _tag(first, 0, "PixelMeasuresSequence", "PixelSpacing") or []
    spacing = {axis: float(step) for axis, step in zip("yx", pixel, strict=False)}
    spacing["z"] = float(_tag(first, 0, "PixelMeasuresSequence", "SliceThickness") or 0)
    if len(levels) > 1 and isinstance(levels[0], float):
        spacing["z"] = float(np.median(np.diff(levels)))
    axes = "".join(axis for axis, keep in zip("tzyx", kept, strict=True) if keep)
    metres = {axis: 1e-3 * step for axis, step in spacing.items() if 0 < step < np.inf}
    return Stored(short, np.dtype("f4"), read, axes, metres)


def _places(frames: list[tuple[Any, int]]) -> list[float]:
    """Return each frame's position along the normal in mm, or its index if any has none."""
    cosines = _tag(*frames[0], "PlaneOrientationSequence", "ImageOrientationPatient")
    origins = [_tag(*frame, "PlanePositionSequence", "ImagePositionPatient") for frame in frames]
    if not cosines or not all(origins):
        return list(range(len(frames)))
    normal = np.cross(*np.array(cosines, float).reshape(2, 3))
    return [round(float(np.array(origin, float) @ normal), 3) for origin in origins]


def _planes(file: Path, dataset: Any) -> list[np.ndarray]:
    if "MOSAIC" in (dataset.get("ImageType") or ()):
        raise InputError(f"{file.name} is a Siemens mosaic: convert it to NIfTI first.")
    with reading(file):
        if "TransferSyntaxUID" not in dataset.file_meta:  # old files have no preamble
            dataset.file_meta.TransferSyntaxUID = pydicom.uid.ImplicitVRLittleEndian
        syntax = dataset.file_meta.TransferSyntaxUID
        shape = (int(dataset.get("NumberOfFrames") or 1), dataset.Rows, dataset.Columns)
        growth = MOST_COMPRESSION if syntax.is_compressed or syntax.is_deflated else 1
        check_claim(file, shape, dataset.BitsAllocated // 8, growth * file.stat().st_size)
        if not pydicom.pixels.get_decoder(syntax).is_available:
            raise InputError(f"{file.name} is compressed as {syntax.name}: install python-gdcm.")
        pixels = dataset.pixel_array
        if dataset.PhotometricInterpretation == "PALETTE COLOR":
            pixels = apply_color_lut(pixels, dataset)
        pixels = pixels.reshape(*shape, -1).astype(np.float32)
        pixels = pixels[..., 0] if pixels.shape[-1] == 1 else pixels[..., :3] @ _GREY
        scaling = "PixelValueTransformationSequence"
        return [
            plane * float(_tag(dataset, k, scaling, "RescaleSlope") or 1)
            + float(_tag(dataset, k, scaling, "RescaleIntercept") or 0)
            for k, plane in enumerate(pixels)
        ]


def _tag(dataset: Any, frame: int, group: str, name: str) -> Any:
    """Look in the frame's own group of an enhanced file, then the shared one, then the top."""
    own = dataset.get("PerFrameFunctionalGroupsSequence", [])[frame : frame + 1]
    for groups in (*own, *dataset.get("SharedFunctionalGroupsSequence", [])):
        for item in groups.get(group, []):
            if name in item:
                return item.get(name)
    return dataset.get(name)
