"""Which solver ``solver=auto`` takes."""

from kweave.operators.fourier.nufft import NUFFT
from kweave.regularizers.low_rank import LowRank
from kweave.solvers.majorizers import evenly_seen
from kweave.solvers.problem import Problem


def preference(problem: Problem) -> list[str]:
    """Return solver names, fastest first. The first that accepts the problem is taken."""
    if problem.nonconvex:
        return ["loraks", "spline_al", "mm"]
    if any(isinstance(r, LowRank) for r in problem.regularizers):
        return ["cycle_spinning"]
    # Without a regularizer, stopping early is one, and a preconditioner would undo it.
    preconditioned = bool(problem.terms) and isinstance(problem.A.factors[0], NUFFT)
    well_conditioned = problem.A.norm_bound is not None and evenly_seen(problem)
    closed_form = len(problem.terms) == 1 and problem.terms[0].transform.unitary
    return [
        "pcg" if preconditioned else "cg",
        "spline_al",
        "pogm" if well_conditioned and closed_form else "admm",
        "pogm",
    ]
