"""Which solver ``solver=auto`` takes."""

from kweave.solvers.problem import Problem


def preference(problem: Problem) -> list[str]:
    """Return solver names, fastest first. The first that accepts the problem is taken."""
    if len(problem.terms) < len(problem.regularizers):
        return ["loraks"]
    well_conditioned = problem.A.norm_bound is not None
    closed_form = len(problem.terms) == 1 and problem.terms[0].transform.unitary
    return ["cg", "spline_al", "pogm" if well_conditioned and closed_form else "admm"]
