"""Projection onto gradient limits, against Clarabel and Algorithm 1 of Chauffert et al. 2014."""

import time
import tracemalloc
from functools import partial
from importlib.util import find_spec

import numpy as np
from harness import best_of, table

import kweave
from kweave.sampling import curves, densities
from kweave.waveforms import Constraints, Hardware, project
from kweave.waveforms.constraints import Affine
from kweave.waveforms.dual import dual_ascent
from kweave.waveforms.problem import ProjectionProblem, limits
from kweave.waveforms.projection import Projector

PER_METER, MOST_ITERATIONS = 600 / np.pi, 30_000


def traversed(path, speed):
    return curves.traverse([PER_METER * path], speed * Hardware().max_step)[0]


def tour(ndim, cities):
    density = densities.polynomial((64,) * ndim)
    return curves.tour(density, np.random.default_rng(0), cities)[0]


def clarabel(curve, hardware):
    """Return the solver's own time, without CVXPY's, at our tolerance."""
    import cvxpy as cp

    change = cp.Variable(curve.shape)
    steps, zero = cp.diff(curve + change, axis=0), np.zeros((1, curve.shape[1]))
    bends = cp.diff(cp.vstack([zero, steps, zero]), axis=0)
    within = []
    for vectors, limit in ((steps, hardware.max_step), (bends, hardware.max_bend)):
        euclidean = hardware.norm == "euclidean"
        within += [cp.SOC(np.full(vectors.shape[0], limit), vectors, axis=1)] * euclidean
        within += [vectors <= limit, vectors >= -limit] * (not euclidean)
    if hardware.nerves is not None:  # the standard's sum, as a dense matrix
        lag = np.arange(len(curve))[:, None] - np.arange(len(curve))
        c, dt = hardware.chronaxie, hardware.dt
        kernel = np.tril(dt * c / (c + (np.abs(lag) + 0.5) * dt) ** 2)
        share = hardware.nerve_limit * hardware.rheobase / hardware.coil_length / hardware.smax
        slew = cp.Variable(curve.shape)
        within += [slew == bends / hardware.max_bend]
        within += [cp.SOC(np.full(len(curve), share), kernel @ slew, axis=1)]
    problem, times = cp.Problem(cp.Minimize(cp.sum_squares(change)), within), []
    for _ in range(1 if hardware.nerves else 3):
        problem.solve(cp.CLARABEL, tol_gap_rel=1e-6, tol_feas=1e-6, warm_start=False)
        times.append(problem.solver_stats.solve_time)
    return min(times), curve + change.value


def algorithm_1(curve, hardware, distance):
    """Run until the distance and the limits are met to 0.5 %, or give up."""
    balls = limits(hardware, *curve.shape, None)
    problem = ProjectionProblem(curve, balls, Affine(curve, Constraints(), hardware.dt))
    started = time.perf_counter()
    for count, q in enumerate(dual_ascent(problem), 1):
        if count % 200 == 0:
            x = problem.minimizer(q)
            done = balls.load(x) <= 1.005 and abs(np.linalg.norm(x - curve) / distance - 1) <= 0.005
            if done or count >= MOST_ITERATIONS:
                break
    return time.perf_counter() - started, x, done


def compare():
    rosette = traversed(curves.rosette((64, 64), shots=1).paths[0], 0.9)
    cases = [
        ("rosette", rosette, Hardware()),
        ("rosette, per axis", rosette, Hardware(norm="per_axis")),
        ("tour", traversed(tour(2, 1100), 0.5), Hardware()),
        ("3D tour", traversed(tour(3, 180), 0.5), Hardware()),
    ]
    rows = []
    for name, curve, hardware in cases:
        ours, found = best_of(5, partial(project, curve, hardware))
        distance = np.linalg.norm(found.numpy() - curve)
        results = [("kweave", ours, found.numpy(), True)]
        if find_spec("cvxpy") and find_spec("clarabel"):
            results.append(("Clarabel", *clarabel(curve, hardware), True))
            assert abs(np.linalg.norm(results[-1][2] - curve) / distance - 1) < 0.005
        if hardware.norm == "euclidean":
            results.append(("Algorithm 1", *algorithm_1(curve, hardware, distance)))
        for solver, seconds, x, done in results:
            ratio = f"{'' if done else 'over '}{seconds / ours:.1f}"
            rms = np.linalg.norm(x - curve) / len(curve) ** 0.5
            rows.append(
                [name, len(x), solver, seconds, ratio, f"{rms:.5f}", f"{hardware.load(x):.9f}"]
            )
    header = [
        "curve",
        "points",
        "solver",
        "seconds",
        "times ours",
        "distance (1/m)",
        "peak / limit",
    ]
    table("Projection onto 40 mT/m and 150 T/m/s", header, rows)


def nerves():
    """Set the design for a whole sequence beside the nearest curve for its readout alone."""
    mr750 = Hardware(gmax=50, smax=200, chronaxie=334e-6, rheobase=23.4, coil_length=0.333)
    cases = {
        "spiral": "sampling=spiral sampling.shots=3 data.shape=[96,96] task.speed=0.8",
        "tour": "sampling=tsp sampling.shots=2 sampling.cities=100",
        "spokes": "sampling=radial sampling.shots=2 task.speed=0.9",
    }
    rows = []
    for name, overrides in cases.items():
        result = kweave.run(f"task=design hardware=mr750 {overrides}", write=False)
        curve, designed = (result.arrays[k][-1] for k in ("input_curve", "trajectory"))
        ours, alone = best_of(2, partial(project, curve, mr750))
        theirs, nearest = clarabel(curve, mr750)
        excess = [
            f"{np.linalg.norm(x - curve) / np.linalg.norm(nearest - curve) - 1:.3%}"
            for x in (alone.numpy(), designed)
        ]
        free = mr750.stimulation(project(curve, mr750.without_nerves()))
        peak = f"{result.metrics['peak_stimulation']:.4f}"
        rows.append([name, len(curve), free, peak, *excess, ours, theirs])
    header = ["curve", "points", "stimulation without the limit", "with it"]
    header += ["further than Clarabel", "in the sequence", "seconds", "Clarabel's"]
    table("Projection under an MR750's nerve limit", header, rows)


def scaling():
    rows, curve = [], traversed(tour(2, 1100), 0.5)
    for copies in (1, 10, 100):
        long, projector = np.tile(curve, (copies, 1)), Projector(Hardware(), Constraints())
        seconds, _ = best_of(5 if copies < 100 else 1, partial(projector, long))
        limits.cache_clear()
        tracemalloc.start()
        projector(long)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        rows.append(
            [len(long), projector.iterations, 1e3 * seconds / projector.iterations, peak / 1e6]
        )
    table("Growth with length", ["points", "iterations", "ms an iteration", "peak MB"], rows)


def tours():
    rows = []
    for ndim in (2, 3):
        seconds, path = best_of(1, partial(tour, ndim, 10_000))
        rows.append([f"{ndim}D", len(path), seconds])
    table("Travelling-salesman tours", ["space", "cities", "seconds"], rows)


if __name__ == "__main__":
    compare()
    if find_spec("cvxpy") and find_spec("clarabel"):
        nerves()
    scaling()
    tours()
