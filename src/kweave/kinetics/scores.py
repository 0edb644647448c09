"""How a parameter map agrees with the truth, voxel by voxel."""

from torch import Tensor


def agreement(estimate: Tensor, truth: Tensor) -> dict[str, float]:
    """Return ‖e − t‖/‖t‖, the relative error of the mean, and Lin's (1989) concordance.

    A voxel without a value counts as 0. A uniform truth has no concordance.

    Examples
    --------
    >>> import torch
    >>> agreement(torch.tensor([6.0, 8.0]), torch.tensor([3.0, 4.0]))["voxel_error"]
    1.0
    """
    e, t = estimate.double().nan_to_num(0, 0, 0), truth.double()
    scores = {"voxel_error": (e - t).norm() / t.norm(), "bias": e.mean() / t.mean() - 1}
    if t.max() > t.min():
        spread = e.var(correction=0) + t.var(correction=0) + (e.mean() - t.mean()) ** 2
        scores["concordance"] = 1 - (e - t).square().mean() / spread
    return {name: float(value) for name, value in scores.items()}
