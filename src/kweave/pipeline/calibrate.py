"""From the channels of a scanner to those of the model, with their maps."""

from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from kweave.calibration.compression import mix_coils, principal_coils
from kweave.errors import InputError
from kweave.operators.linalg import root_sum_of_squares
from kweave.pipeline.acquisition import Acquisition


def calibrate(
    acquisition: Acquisition,
    whitening: Tensor | None,
    channels: int | None,
    estimate_maps: Callable[[Acquisition], Tensor | None],
) -> Acquisition:
    """Whiten, keep so many virtual `channels`, and estimate the maps unless they are given.

    Autograd takes the matrices and the estimated maps for constants.
    """
    given, count = acquisition.first_maps, len(acquisition.kspace)
    if given is not None and len(given) != count:
        raise InputError(f"there are {len(given)} coil maps, but the scan has {count} channels.")
    if whitening is not None:
        acquisition = acquisition.mixed(whitening)
    if channels is not None and channels < count:
        acquisition = acquisition.mixed(principal_coils(acquisition.kspace.detach(), channels))
    if given is not None:
        return replace(acquisition, gain=root_sum_of_squares(given.detach()))
    with torch.no_grad():
        maps = estimate_maps(acquisition)
    if maps is not None and whitening is not None and acquisition.mixing is not None:
        # Unit norm over the real coils: whitening then lowers the noise, but shades nothing.
        inverse = torch.linalg.inv(whitening)
        unmixing = inverse @ (acquisition.mixing @ inverse).mH
        norms = root_sum_of_squares(mix_coils(unmixing, maps))
        maps = maps / torch.where(norms > 0, norms, 1)
    return replace(acquisition, maps=maps)
