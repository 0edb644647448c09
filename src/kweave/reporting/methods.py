"""Telling apart, among the keys that a sweep varied, its methods, its problems and its repeats."""

#: Runs that differ only in these keys repeat one experiment.
REPEATS = ("seed", "data.path", "data.slice", "data.frame")
# The groups that change what is scanned, so that errors do not compare across their values.
_PROBLEM = ("data", "lesion", "sampling", "density", "noise", "simulation")
_HIGHER = ("psnr", "ssim", "correlation", "concordance", "converged", "speedup", "_ratio")


def is_problem(key: str) -> bool:
    return key.partition(".")[0] in _PROBLEM


def higher_is_better(metric: str) -> bool:
    return any(part in metric for part in _HIGHER)
