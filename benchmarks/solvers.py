"""Static solvers: `python benchmarks/solvers.py [brain] [spiral] [settings] [agreement]`.

brain      solver=auto against BART and SigPy, in seconds to within 1 % of the minimizer
spiral     the circulant majorizer against FISTA, in seconds to -40 dB
settings   the adaptive penalties against the best fixed one, in iterations
agreement  the iterations that each solver takes to one minimizer
"""

import importlib.util
import math
import sys
from functools import cache, partial
from itertools import islice, product, takewhile

import numpy as np
import torch
from harness import DATA, HAS_BART, bart, best_of, table

from kweave.calibration.espirit import espirit
from kweave.calibration.region import calibration_region
from kweave.config import registry
from kweave.io.arrays.cfl import read_cfl
from kweave.operators import Coils, Differences
from kweave.operators.fourier.fft import ifft
from kweave.operators.linalg import norm
from kweave.operators.wavelets import UndecimatedHaar
from kweave.phantoms.brain import brain as head
from kweave.phantoms.physics import add_noise, birdcage, smooth_phase
from kweave.regularizers import L1, Term
from kweave.sampling import masks, trajectories
from kweave.solvers import Problem, solve
from kweave.solvers.auto import preference
from kweave.solvers.requirements import objection

SCAN = DATA / "brain-8ch/full.cfl"
WEIGHT, SEED = 0.002, 3


def solver(name, **changes):
    settings = registry.defaults("solver", name) | changes
    own = {k: v for k, v in settings.items() if k not in ("name", "max_iter", "tol", "start")}
    return partial(registry.factory("solver", name), **own)


def auto(problem, x):
    solvers = map(solver, preference(problem))
    return next(s for s in solvers if objection(s, problem) is None)(problem, x)


@cache
def scan(acceleration=6):
    """Return the pattern, the maps and the data of the real brain, whose peak is 1."""
    kspace = torch.from_numpy(np.moveaxis(read_cfl(SCAN).squeeze(), -1, 0).copy())
    kspace = kspace / ifft(kspace, 2).abs().square().sum(0).sqrt().max()
    shape = tuple(kspace.shape[1:])
    pattern = masks.poisson(shape, np.random.default_rng(SEED), acceleration=acceleration)
    y = pattern.mask * kspace
    return pattern, espirit(calibration_region(y, pattern, 24), shape), y


def simulation(pattern):
    rng, shape = np.random.default_rng(SEED), pattern.shape
    pattern = pattern.to(torch.device("cpu"), torch.complex64)
    image, maps = head(shape, SEED) * smooth_phase(shape, rng), birdcage(shape, 8)
    y = pattern.fourier()(maps * (image / image.abs().max()))
    return pattern, maps, add_noise(y, 35, rng, pattern.mask)


def pose(data, weight=WEIGHT, transform=Differences):
    """Return a fresh problem, which has computed nothing yet."""
    pattern, maps, y = data
    return Problem(
        pattern.fourier() @ Coils(maps), y, [Term(weight, transform(pattern.shape), L1())]
    )


def run(problem, method, iterations):
    return solve(problem, method, problem.first_image, max_iter=iterations).x


def distance(x, minimizer):
    return norm(torch.as_tensor(x) - minimizer) / norm(minimizer)


def iterations_to(problem, method, minimizer, most=1000):
    iterates = enumerate(islice(method(problem, problem.first_image), most), 1)
    return next((k for k, x in iterates if distance(x, minimizer) < 0.01), math.inf)


def race(fresh, method, minimizer, repeats):
    """Return the iterations and the seconds to within 1 %, from the data alone."""
    count = iterations_to(fresh(), method, minimizer)
    return count, best_of(repeats, lambda: run(fresh(), method, count))[0]


def bart_run(options, iterations, minimizer):
    """Return BART's distance from the minimizer, and its seconds less those of starting it."""
    _, maps, y = scan()
    arrays = {name: a.permute(1, 2, 0)[None].numpy() for name, a in (("y", y), ("maps", maps))}
    terms = f"-R T:2:0:{WEIGHT} -R T:4:0:{WEIGHT}"
    seconds, _, x = bart(f"pics -d0 -w1 {terms} {options} -i{iterations} y maps", **arrays)
    x = torch.from_numpy(x.squeeze().copy())  # its centred FFT may differ by a sign
    return min(distance(x, minimizer), distance(-x, minimizer)), seconds - bart_start()


@cache
def bart_start():
    return bart("copy y", 3, y=np.ones((2, 2), np.complex64))[0]


def bart_race(options, minimizer, most, repeats):
    """Return the fewest iterations to within 1 %, to a twentieth, and their seconds."""
    low, high = (0, 1.0), (most, bart_run(options, most, minimizer)[0])
    if high[1] >= 0.01:
        return math.inf, math.inf
    while high[0] - low[0] > max(1, high[0] // 20):
        share = math.log(low[1] / 0.01) / math.log(low[1] / high[1])
        guess = min(max(int(low[0] + share * (high[0] - low[0])) - 2, low[0] + 1), high[0] - 1)
        probe = guess, bart_run(options, guess, minimizer)[0]
        low, high = (low, probe) if probe[1] < 0.01 else (probe, high)
    return high[0], min(bart_run(options, high[0], minimizer)[1] for _ in range(repeats))


def sigpy_race(minimizer):
    from sigpy.mri.app import TotalVariationRecon

    _, maps, y = scan()
    build = partial(TotalVariationRecon, lamda=WEIGHT, max_iter=2000, show_pbar=False)
    build(*np.ones((2, 2, 8, 8), np.complex64)).alg.update()  # compiles its loops
    seconds, app = best_of(1, partial(build, y.numpy(), maps.numpy()))
    while not app.alg.done():
        seconds += best_of(1, app.alg.update)[0]
        if distance(app.x, minimizer) < 0.01:
            return app.alg.iter, seconds
    return math.inf, math.inf


def brain():
    # BART and SigPy know only periodic differences, so all three race to that minimizer.
    periodic = partial(pose, scan(), transform=partial(Differences, periodic=True))
    minimizer, fresh = run(periodic(), auto, 250), partial(pose, scan())
    rows = {
        "kweave auto": race(periodic, auto, minimizer, 7),
        "kweave auto, non-periodic": race(fresh, auto, run(fresh(), auto, 250), 7),
    }
    if HAS_BART:
        tuned, most = {}, 20
        for steps, rho in product((2, 3), (0.1, 0.05, 0.03, 0.2)):
            options = f"-u{rho} -C{steps}"
            tuned[options] = bart_race(options, minimizer, most, 3)
            most = min(most, tuned[options][0] - 1)  # -i counts the inner steps too
        best = min(tuned, key=lambda options: tuned[options][1])
        rows[f"BART, best of 8 ({best})"] = tuned[best]
        rows["BART, default"] = bart_race("", minimizer, 100, 1)
    if importlib.util.find_spec("sigpy"):
        rows["SigPy"] = sigpy_race(minimizer)
    table(
        "Real brain, 230 x 180, 8 coils, R = 6, total variation: to within 1 %, with set-up",
        ["", "iterations", "seconds", "times kweave"],
        [[name, *row, row[1] / rows["kweave auto"][1]] for name, row in rows.items()],
    )


def spiral():
    data = simulation(trajectories.spiral((128, 128), acceleration=4, shots=12, power=1))
    fresh = partial(pose, data, 0.0015, UndecimatedHaar)
    minimizer, rows = run(fresh(), auto, 300), []
    entrants = {
        f"{name}, inner_iter={inner}": solver(name, inner_iter=inner)
        for name in ("fista", "circulant_fista")
        for inner in (1, 2)
    }
    for name, method in (entrants | {"auto": auto}).items():
        count, seconds = race(fresh, method, minimizer, 3)
        first = best_of(3, partial(lambda method: run(fresh(), method, 1), method))[0]
        rows.append([name, count, seconds, (seconds - first) * count / (count - 1)])
    table(
        "Spiral, 128 x 128, 8 coils, 12 of 48 leaves, undecimated Haar: to -40 dB",
        ["", "iterations", "seconds", "without set-up"],
        rows,
    )


def settings():
    poisson = partial(masks.poisson, rng=np.random.default_rng(SEED), acceleration=6)
    cases = [
        ("simulated 128 x 128", simulation(poisson((128, 128))), WEIGHT),
        ("simulated 320 x 320", simulation(poisson((320, 320))), WEIGHT),
        ("simulated 40 x 40 x 40", simulation(poisson((40, 40, 40))), WEIGHT),
        ("simulated 128 x 128, radial", simulation(trajectories.radial((128, 128))), WEIGHT),
    ]
    if SCAN.exists():
        for acceleration, weight in [(6, 0.0004), (6, 0.01), (3, WEIGHT), (10, WEIGHT)]:
            cases.append((f"real brain, R = {acceleration}", scan(acceleration), weight))
    rows = []
    for name, data, weight in cases:
        problem = pose(data, weight)
        minimizer = run(problem, auto, 250)
        adaptive = iterations_to(problem, auto, minimizer)
        methods = [solver("admm", penalty=factor * weight) for factor in (5, 15, 45, 135)]
        fixed = min(iterations_to(problem, m, minimizer, adaptive + 5) for m in methods)
        rows.append([name, weight, adaptive, fixed])
    table("Iterations to within 1 %", ["", "weight", "auto", "best of 4 fixed penalties"], rows)


def agreement():
    problem = pose(scan())
    minimizer, rows = run(problem, auto, 1000), []
    names = "admm al_p2 al_tridiag admm_tridiag admm_fp_tridiag split_bregman pdhg mfista"
    for name in names.split():
        iterates = islice(solver(name)(problem, problem.first_image), 2000)
        errors = list(takewhile(lambda e: e >= 0.001, (distance(x, minimizer) for x in iterates)))
        outside = max(k for k, error in enumerate(errors, 1) if error >= 0.003)
        rows.append([name, outside + 1, len(errors) + 1])
    table("Real brain, default settings: iterations", ["", "to 0.3 %", "to 0.1 %"], rows)


if __name__ == "__main__":
    for part in sys.argv[1:] or ["brain", "spiral", "settings"]:
        if part in ("brain", "agreement") and not SCAN.exists():
            print(f"{part}: skipped, since {SCAN} is absent")
        else:
            {"brain": brain, "spiral": spiral, "settings": settings, "agreement": agreement}[part]()
