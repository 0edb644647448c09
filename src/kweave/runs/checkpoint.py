"""A checkpoint: plain facts as JSON and arrays, in one ``.npz`` that holds no pickle."""

import io
import json
from collections.abc import Mapping
from typing import Any

import numpy as np

from kweave.errors import InputError

FORMAT = 1


def pack(facts: Mapping[str, Any], arrays: Mapping[str, np.ndarray]) -> bytes:
    """Return the content of a checkpoint's file."""
    text = json.dumps({"format": FORMAT, **facts}, default=lambda number: number.item()).encode()
    content: dict[str, Any] = {"facts": np.frombuffer(text, np.uint8), **arrays}
    buffer = io.BytesIO()
    np.savez(buffer, **content)
    return buffer.getvalue()


def unpack(content: bytes, name: str) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """Invert `pack`. Messages call the file `name`."""
    try:
        with np.load(io.BytesIO(content), allow_pickle=False) as archive:
            arrays = dict(archive)
        facts = json.loads(arrays.pop("facts").tobytes())
        newer = facts["format"] > FORMAT
    except Exception as error:  # parsers of damaged files raise nearly anything
        raise InputError(
            f"{name} is damaged, or not a checkpoint. task.resume=false starts afresh."
        ) from error
    if newer:
        raise InputError(
            f"{name} has format {facts['format']}, but this release reads up to {FORMAT}: "
            "upgrade kweave."
        )
    return facts, arrays
