"""``kweave inspect FILE``: what a file holds, and a command that would reconstruct it."""

import math
import shlex
from collections.abc import Mapping
from pathlib import Path

import numpy as np

from kweave.errors import InputError, dimensions, suggest
from kweave.io.arrays import formats
from kweave.io.arrays.axes import guess_axes
from kweave.io.arrays.brainweb import is_raw, read_raw_labels
from kweave.io.arrays.formats import file_format, list_arrays, matrices
from kweave.io.arrays.stored import Stored
from kweave.io.geometry import Geometry
from kweave.io.memory import size_text
from kweave.io.raw.mrd import raw_groups
from kweave.io.raw.recording import Recording
from kweave.io.raw.scans import open_scan
from kweave.io.trajectories import read_trajectory

_USAGE = "kweave inspect FILE... prints what each file holds, and a command for it."
#: Lines that describe a file, and the overrides that would use it.
Contents = tuple[list[str], list[str]]


def main(argv: list[str]) -> int:
    """Print each file's description. A file that cannot be used raises `InputError`."""
    if not argv:
        raise InputError(f"name a file: {_USAGE}")
    if argv[0] in ("-h", "--help"):
        print(_USAGE)
        return 0
    for name in argv:
        path = _find(name.removeprefix("data.path="))
        lines, overrides = _examine(path)
        print("\n  ".join([f"{path}:", *lines]))
        if overrides:
            print(f"To reconstruct:\n  {shlex.join(['kweave', *overrides])}")
    return 0


def _find(name: str) -> Path:
    path = Path(name).expanduser()
    for candidate in (path, Path(f"{path}.cfl")):
        if candidate.exists():
            return candidate
    siblings = (sibling.name for sibling in path.parent.glob("*"))
    raise InputError(f"{path} does not exist.{suggest(path.name, siblings)}")


def _examine(path: Path) -> Contents:
    if is_raw(path):
        labels = f"BrainWeb tissue labels, {dimensions(read_raw_labels(path).shape)}"
        return [labels], ["data=brainweb", f"data.path={path}"]
    known = file_format(path)
    if known is formats.PULSEQ:
        return _sequence(path)
    groups = raw_groups(path) if known is formats.HDF5 else []
    if groups or known is formats.TWIX:
        return _raw_scan(path, groups)
    arrays = list_arrays(path)
    lines = [known.name + f", {size_text(path.stat().st_size)}" * path.is_file()]
    width = max(map(len, arrays), default=0)
    for name, array in arrays.items():
        steps = [f"{1e3 * array.spacing[a]:.3g}" for a in array.axes or "" if a in array.spacing]
        facts = [dimensions(array.shape), array.dtype.name, array.axes and f"axes {array.axes}"]
        facts.append(f"voxel {' x '.join(steps)} mm" if steps else None)
        lines.append(f"{name:{width}}  {', '.join(filter(None, facts))}")
    candidates = matrices(arrays, "c") or matrices(arrays)
    if not candidates:
        return [*lines, "Nothing here is k-space or an image."], []
    # Coil maps are as large as their k-space, so a telling name wins a tie.
    key = max(candidates, key=lambda k: (math.prod(arrays[k].shape), k.lower().startswith("k")))
    remarks, overrides = (_array_scan if arrays[key].dtype.kind == "c" else _image)(
        path, arrays, key
    )
    return lines + remarks, overrides


def _raw_scan(path: Path, groups: list[str]) -> Contents:
    overrides, remarks, key = ["data=kspace", f"data.path={path}"], [], None
    if len(groups) > 1:
        overrides.append(f"data.key={(key := groups[0])}")
        remarks.append(f"The first of the scans {', '.join(groups)}:")
    recording = open_scan(path, key)
    remarks += [recording.format, *_describe(recording), *recording.notes]
    if not recording.cartesian and recording.read(0, 0)[0].trajectory is None:
        remarks.append("The file holds no trajectory: put its file in place of FILE.seq.")
        overrides += ["sampling=trajectory", "sampling.path=FILE.seq"]
    if recording.shape is None:
        remarks.append("The file does not give the image's size: check data.shape.")
        overrides.append("data.shape=[256,256]")
    return remarks, overrides


def _array_scan(path: Path, arrays: Mapping[str, Stored], key: str) -> Contents:
    overrides = ["data=kspace", f"data.path={path}", *[f"data.key={key}"] * (len(arrays) > 1)]
    if found := _trajectory(path, arrays, key):
        return found[0], overrides + found[1]
    try:
        recording = open_scan(path, key)
        remarks = _describe(recording)
    except InputError as error:
        if "data.axes" not in str(error):
            raise
        shape = arrays[key].lengths
        leading = sorted(range(len(shape)), key=shape.__getitem__)[:-2]
        letters = dict(zip(leading, "cltz", strict=False))
        planar = iter("yx")
        axes = "".join(letters.get(k) or next(planar, "") for k in range(len(shape)))
        doubt = f"Below, data.axes={axes} is a guess."
        return [*str(error).splitlines(), doubt], [*overrides, f"data.axes={axes}"]
    return [f"As {recording.format} k-space:", *remarks], [
        *overrides,
        f"data.axes={recording.assumed['axes']}",
    ]


def _trajectory(path: Path, arrays: Mapping[str, Stored], key: str) -> Contents | None:
    """Look for an array beside the k-space that has coordinates for its samples."""
    for name in matrices(arrays, "fc"):
        stored = arrays[name]
        if name == key or (stored.dtype.kind == "f" and stored.shape[-1] not in (2, 3)):
            continue
        try:
            stated = read_trajectory(path, name, None)
            axes = guess_axes(arrays[key].shape, False, stated.samples)
        except InputError:
            continue
        points = stated.points
        steps = np.linalg.norm(np.diff(points, axis=stated.samples.axes.index("r")), axis=-1)
        reach = np.abs(points).reshape(-1, points.shape[-1]).max(0)
        if not reach.all() or np.abs(points.mean()) > reach.max() / 2 or steps.max() > reach.max():
            continue  # coordinates surround the centre, in small steps
        edges = {"cycles_per_pixel": 0.5, "radians": math.pi}
        units = next((u for u, edge in edges.items() if reach.max() <= edge * 1.00001), None)
        size = steps.size ** (1 / len(reach)) * 4 / math.pi
        shape = [size] * len(reach) if units else 2 * reach
        return [f"{name} looks like the trajectory of {key}. Check its units and data.shape."], [
            f"data.axes={axes}",
            _shape_setting(np.array(shape)),
            "sampling=trajectory",
            f"sampling.key={name}",
            f"sampling.units={units or 'cycles_per_fov'}",
        ]
    return None


def _image(path: Path, arrays: Mapping[str, Stored], key: str) -> Contents:
    stored = arrays[key]
    overrides = ["data=image", f"data.path={path}", *[f"data.key={key}"] * (len(arrays) > 1)]
    remarks = ["No raw data here. A scan of the image can be simulated."]
    if len(stored.lengths) > 2 and stored.axes is None:
        shape = stored.lengths
        odd_last = len(shape) == 3 and shape[0] == shape[1] != shape[2]
        axes = "yxz" if odd_last else "tzyx"[-len(shape) :]
        remarks.append(f"Below, data.axes={axes} is a guess: t is time.")
        overrides.append(f"data.axes={axes}")
    return remarks, overrides + ["data.slice=middle"] * (len(stored.lengths) > 2)


def _sequence(path: Path) -> Contents:
    stated = read_trajectory(path, None, None)
    shots, samples, ndim = stated.points.shape
    reach, fov = np.abs(stated.points).max((0, 1)), stated.fov or (0.22,) * ndim
    lines = [
        f"Pulseq, {_count(shots, 'shot')} of {samples:,} samples in {ndim}D",
        f"reaching {reach.max():.4g} 1/m" + _fov_text(stated.fov),
        *filter(None, [stated.note]),
        "A sequence holds no data. Below, it scans a built-in head; for a measured scan, give "
        "data=kspace data.path=FILE too.",
    ]
    return lines, [
        "sampling=trajectory",
        f"sampling.path={path}",
        _shape_setting(2 * reach * fov),
        f"data.fov=[{','.join(f'{length:g}' for length in fov)}]",
    ]


def _describe(recording: Recording) -> list[str]:
    counts = {"coil": recording.coils, "slice": recording.slices, "frame": recording.frames}
    samples = f"k-space {dimensions(recording.samples)}"
    if recording.cartesian:
        kspace = recording.read(recording.slices // 2, 0)[0].kspace
        samples += f", {kspace.any(0).mean():.0%} sampled"
    else:
        samples += " (shots x readout)"
    lines = [", ".join(_count(n, name) for name, n in counts.items()), samples]
    if (shape := recording.shape) is not None:
        fov, crop = recording.fov, recording.crop
        if crop is not None:
            fov = Geometry(fov).cropped(crop.kept, shape).fov
        lines.append(f"image {dimensions(shape if crop is None else crop.shape)}{_fov_text(fov)}")
    if recording.noise is not None:
        lines.append(f"a noise scan of {recording.noise.shape[1]:,} samples")
    return lines


def _count(number: int, name: str) -> str:
    return f"{number:,} {name}{'s' * (number != 1)}"


def _fov_text(fov: tuple[float, ...] | None) -> str:
    return f", over {' x '.join(f'{1e3 * length:.4g}' for length in fov)} mm" if fov else ""


def _shape_setting(sizes: np.ndarray) -> str:
    even = 2 * np.ceil(sizes / 2 * (1 - 1e-5)).clip(1).astype(int)
    return f"data.shape=[{','.join(map(str, even))}]"
