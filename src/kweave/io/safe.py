"""A Siemens gradient system's ``.asc`` file, with its SAFE model (Hebrank and Gebhardt 2000)."""

import contextlib
import io
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from kweave.clock import late_import
from kweave.errors import InputError


@dataclass(frozen=True)
class SafeModel:
    """PyPulseq's `parameters`, and the file's acoustic resonances as bands in Hz."""

    parameters: Any
    bands: list[list[float]]
    #: Whether the file has the gradient scale factors, for which PyPulseq otherwise takes 1/π.
    scaled: bool

    @property
    def threshold(self) -> float:
        """The steady slew rate in T/m/s that stimulates on the most sensitive axis."""
        axes = (getattr(self.parameters, name) for name in "xyz")
        return float(min(axis.stim_limit / axis.g_scale for axis in axes))

    def stimulation(self, gradients: np.ndarray, dt: float) -> np.ndarray:
        """Return the share of the threshold, for (time, axis) in T/m with z first."""
        model = late_import("pypulseq.utils.safe_pns_prediction")
        played = np.pad(gradients[:, ::-1], ((1, 0), (0, 0)))
        percent, _ = model.safe_gwf_to_pns(played, None, dt, self.parameters, do_padding=False)
        shares: np.ndarray = np.linalg.norm(percent, axis=1) / 100
        return shares


def read_safe(path: Path) -> SafeModel:
    reader = late_import("pypulseq.utils.siemens.readasc")
    convert = late_import("pypulseq.utils.siemens.asc_to_hw")
    try:
        entries, _ = reader.readasc(str(path))
        with contextlib.redirect_stdout(io.StringIO()):
            parameters = convert.asc_to_hw(entries)
        late_import("pypulseq.utils.safe_pns_prediction").safe_hw_check(parameters)
        values = [v for axis in "xyz" for v in vars(getattr(parameters, axis)).items()]
        if not all(v > 0 or (v == 0 and name.startswith("a")) for name, v in values):
            raise ValueError("a time constant, a limit or a scale factor is not positive")
    except KeyError as error:
        raise InputError(
            f"hardware.asc={path} holds no SAFE model: it lacks {error.args[0]}. If the file "
            "includes another, such as one that ends in _GSWD_SAFETY.asc, join the two."
        ) from error
    except (RuntimeError, TypeError, ValueError) as error:
        raise InputError(f"hardware.asc={path} is not a gradient system's file: {error}") from error
    try:
        resonances = convert.asc_to_acoustic_resonances(entries)
    except KeyError:
        resonances = []
    bands = [[r["frequency"] + side * r["bandwidth"] for side in (-0.5, 0.5)] for r in resonances]
    return SafeModel(parameters, bands, "asGPAParameters" in entries)
