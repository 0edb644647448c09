"""From the order of a file's axes to ours."""

import numpy as np

from kweave.errors import InputError, dimensions

#: Coil, time, space, shot, readout.
ORDER = "ctzyxsr"


def label_axes(array: np.ndarray, axes: str, setting: str = "data") -> tuple[np.ndarray, str]:
    """Check the letters against the array, and drop axes of length 1 from both.

    The letters may name every axis, or only those longer than 1.
    """
    if set(axes) - set(ORDER) or len(set(axes)) < len(axes):
        raise InputError(
            f"{setting}.axes={axes} must name each axis once, with z, y, x, c (coil), t (time), "
            "s (shot) or r (readout)."
        )
    shape = array.shape
    if len(axes) == array.ndim + 1 and axes.endswith("c"):
        shape = (*shape, 1)  # MATLAB and BART drop a trailing axis of one coil
    elif len(axes) != array.ndim:
        shape = array.squeeze().shape
    if len(axes) != len(shape):
        raise InputError(
            f"{setting}.axes={axes} names {len(axes)} axes, but the array is "
            f"{dimensions(array.shape)}."
        )
    return array.squeeze(), "".join(a for a, n in zip(axes, shape, strict=True) if n > 1)


def in_order(array: np.ndarray, axes: str) -> tuple[np.ndarray, str]:
    """Sort the leading axes, which `axes` names, into our order. Further axes stay last."""
    ordered = "".join(sorted(axes, key=ORDER.index))
    permutation = [*map(axes.index, ordered), *range(len(axes), array.ndim)]
    return np.ascontiguousarray(array.transpose(permutation)), ordered


def guess_axes(shape: tuple[int, ...], cartesian: bool, bart: bool, setting: str = "data") -> str:
    """Return letters for the axes longer than 1, where the shape leaves no doubt."""
    if bart:
        meanings = dict(enumerate("zyxc" if cartesian else "?rsc")) | {10: "t"}
        letters = "".join(meanings.get(k, "?") for k, n in enumerate(shape) if n > 1)
        if "?" not in letters:
            spatial = sum(letter in "zyx" for letter in letters)
            return "zyx"[3 - spatial :] + letters[spatial:]
    lengths = [n for n in shape if n > 1]
    if cartesian and len(lengths) == 2:
        return "yx"
    if cartesian and len(lengths) in (3, 4):
        shortest, second = sorted(lengths)[:2]
        if shortest <= 64 and second >= 2 * shortest:
            letters, coil = "zyx"[4 - len(lengths) :], lengths.index(shortest)
            return letters[:coil] + "c" + letters[coil:]
    raise InputError(
        f"the array is {dimensions(shape)}, which leaves its axes in doubt.\nSet {setting}.axes, a "
        f"letter for each, such as {'cyx' if cartesian else 'csr'}: c coil, t time, "
        f"{'z y x' if cartesian else 's shot, r readout'}."
    )
