"""Every pair of options that the mathematics allows runs together, at a tiny size.

`allowed` states the rules by itself. Seeded runs are drawn until they cover each pair that some
allowed run holds.
"""

import copy
import itertools
import random
from contextlib import nullcontext
from functools import cache

import numpy as np
import pytest
import torch
from oracles import centred_fft
from pretend_gpu import PretendGpu

from kweave.config import catalog, registry
from kweave.config.composition import compose, plain
from kweave.phantoms import abdomen
from kweave.tasks.runner import execute

SHAPE = (14, 12)
DRAW = cache(abdomen._draw)  # every run has the same subject
GROUPS = [
    "data",
    "lesion",
    "sampling",
    "delays",
    "binning",
    "navigator",
    "registration",
    "coils",
    "field",
    "support",
    "basis",
    "motion",
    "gating",
    "regularizer",
    "solver",
    "kinetics",
    "race",
]
# These are data=image or data=abdomen with another reader, or hold no k-space.
LEFT_OUT = {"data": {"brainweb", "pincat", "breathing_pincat", "curves", "tumour", "relaxation"}}
LEFT_OUT["solver"] = {"gauss_newton"}  # its pairs are in components/kinetics/test_joint.py
LEFT_OUT["solver"] |= {"network"}  # it needs training, as in tasks/test_learn_robust.py
OPTIONS = {g: [n for n in catalog.options(g) if n not in LEFT_OUT.get(g, ())] for g in GROUPS}
NEUTRAL = {g: next((n for n in ("auto", "none") if n in OPTIONS[g]), "brain") for g in GROUPS}
NEUTRAL["kinetics"] = "none"  # its auto chooses a model
MASKS = {"full", "poisson", "lines", "partial_fourier", "mask", "subframes", "auto", "acquired"}
MASKS |= {"lattice", "vdrad", "regular"}
SHOTS = {"stars", "radial", "spiral", "rosette", "tsp", "density_spiral", "trajectory"}
SHOTS |= {"cones"}
IN_TIME = {"temporal_tv", "temporal_smoothness", "adaptive_temporal_tv", "joint_tv", "activity"}
IN_STATES = {"respiratory_tv", "motion_informed"}
LOW_RANK = {"low_rank", "local_low_rank"}
SUBSPACES = {"file", "learned"}
LORAKS = {"loraks_c", "loraks_g", "loraks_s"}
QUADRATIC = {"none", "tikhonov", "smoothness", "temporal_smoothness"}
DIFFERENCES = {"none", "auto", "tv", "smoothness"} | IN_TIME
SEPARABLE = {"none", "auto", "tv", "smoothness", "tikhonov", "l1", "wavelet"}
SMALL = {
    "data": {
        "shape": list(SHAPE),
        "duration": 12.0,
        "period": 3.0,
        "arrival": 2.0,
        "amplitude": 0.004,
    },
    "lesion": {"frames": 6, "radius": 0.04, "centre": [0, 0], "arrival": 70.0},
    "sampling": {
        "acceleration": 1.5,
        "calibration": 8,
        "cities": 60,
        "passes": 5,
        "units": "radians",
    },
    "delays": {"values": [0.1, 0.0, 0.0]},
    "binning": {"frames": 6, "states": 2, "duration": 12.0},
    "registration": {"units": "pixels", "patch": 3, "reach": 2},
    "coils": {"count": 2, "calibration": 8, "kernel": 3, "crop": 0.0},
    "field": {"peak": 30.0},
    "basis": {"spacing": 2},
    "regularizer": {"radius": 1, "levels": 1, "rank": 3},
    "kinetics": {"values": "enhancement", "arrival": 9.0, "frame_time": 6.0, "aif": "population"},
    "race": {"iterations": 2},
}


def allowed(run):
    """Tell whether options, by group, make a valid experiment."""
    data, sampling, binning, solver = (run[g] for g in ("data", "sampling", "binning", "solver"))
    regularizer, gating, on = (
        run["regularizer"],
        run["gating"],
        {g for g in run if run[g] != NEUTRAL[g]},
    )
    mask, pixels, states = sampling in MASKS, sampling == "pixels", binning == "breathing"
    series, framed = (
        bool(on & {"lesion", "binning"}),
        sampling in ("subframes", "lattice", "vdrad", "auto", "stars"),
    )
    moving = "motion" in on or regularizer == "motion_informed"
    bare = not on & {"field", "support", "motion"}
    rules = [
        "lesion" not in on or (data not in ("kspace", "abdomen") and binning == "none"),
        sampling != "acquired" or data == "kspace",
        sampling != "subframes" or "lesion" in on,
        not pixels or (data not in ("kspace", "abdomen") and "field" not in on),
        not pixels or run["coils"] not in ("espirit", "regularized", "joint"),
        binning == "none" or not (mask or pixels),
        "delays" not in on or (sampling == "stars" and "lesion" not in on),
        "navigator" not in on or states,
        run["navigator"] != "centre" or (sampling == "stars" and data == "abdomen"),
        not states or run["navigator"] == "recorded" or data == "abdomen",
        "registration" not in on or moving,
        run["coils"] != "birdcage" or data != "kspace",
        gating != "soft" or states or sampling in (*SHOTS, *MASKS),
        series or not (on & {"basis", "kinetics"} or regularizer in IN_TIME | LOW_RANK),
        solver != "cycle_spinning"
        or (series and regularizer in LOW_RANK | {"auto"})
        or regularizer == "spun_wavelet",
        regularizer != "tgv" or (solver in ("auto", "adjoint", "admm_tgv") and "race" not in on),
        solver != "grappa" or (sampling in ("full", "regular") and bare),
        solver != "grappa" or not on & {"basis", "gating"},
        solver != "grappa" or run["coils"] != "none" or data == "kspace",
        gating != "density" or sampling in SHOTS,
        solver != "plug_and_play" or regularizer == "learned",
        solver != "admm_tgv" or regularizer == "tgv",
        states or not (moving or regularizer in IN_STATES or gating == "soft_states"),
        run["motion"] != "warp" or regularizer not in IN_STATES,
        run["kinetics"] != "dual_input" or data == "abdomen",
        regularizer not in LORAKS or solver in ("auto", "adjoint", "loraks", "loraks_svd", "mm"),
        regularizer not in LORAKS or "race" not in on,
        solver not in ("loraks", "loraks_svd") or regularizer in LORAKS,
        solver != "mm" or (regularizer in LORAKS and run["coils"] != "none"),
        solver not in ("cg", "pcg", "nlcg", "streamed_cg") or regularizer in QUADRATIC | {"auto"},
        "tridiag" not in solver or regularizer in SEPARABLE,
        solver != "homodyne" or (sampling in ("full", "partial_fourier") and bare),
        solver != "homodyne" or not on & {"basis", "gating"},
        solver != "sharing" or (bare and (binning != "none" or ("lesion" in on and framed))),
        "spline" not in solver or ("lesion" in on and mask and bare and regularizer in DIFFERENCES),
        "spline" not in solver or (run["coils"] != "none" and ("basis" in on or framed)),
        "spline" not in solver or regularizer not in IN_TIME or run["basis"] not in SUBSPACES,
    ]
    return all(rules)


@cache
def covering():
    """Return runs that hold every allowed pair. Each takes in as many open pairs as it can."""
    rng = random.Random(0)
    scenes = [{}, {"lesion": "moderate"}, {"lesion": "moderate", "basis": "spline"}]
    scenes += [{"data": "kspace"}, {"regularizer": "loraks_c"}, {"sampling": "full"}]
    for extra in ({}, {"motion": "translation"}, {"navigator": "recorded"}):
        scenes += [{"data": "abdomen", "sampling": "stars", "binning": "breathing"} | extra]
    scenes += [{"sampling": "stars"}, {"sampling": "stars", "binning": "time"}]
    starts = [NEUTRAL | a | b for a, b in itertools.product(scenes, repeat=2)]
    starts = list({tuple(start.items()): start for start in starts}.values())
    choices = [(group, name) for group in GROUPS for name in OPTIONS[group]]
    pairs = [(a, b) for a, b in itertools.combinations(choices, 2) if a[0] != b[0]]
    rng.shuffle(pairs)
    pairs.sort(key=lambda pair: -len(OPTIONS[pair[0][0]]) * len(OPTIONS[pair[1][0]]))
    covered, runs = set(), []
    for pair in pairs:
        if frozenset(pair) in covered:
            continue
        if (run := next(filter(allowed, (s | dict(pair) for s in starts)), None)) is None:
            continue
        for group in [g for g in rng.sample(GROUPS, len(GROUPS)) if g not in dict(pair)] * 2:
            others = [item for item in run.items() if item[0] != group]
            gains = {
                name: sum(frozenset([(group, name), other]) not in covered for other in others)
                + (name == NEUTRAL[group]) / 2
                for name in OPTIONS[group]
                if allowed(run | {group: name})
            }
            run[group] = max(gains, key=gains.get)
        covered |= set(map(frozenset, itertools.combinations(run.items(), 2)))
        runs.append(run)
    return runs


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    folder, rng = tmp_path_factory.mktemp("pairs"), np.random.default_rng(0)
    y, x = np.indices(SHAPE) / 14
    disc, maps = (y - 0.5) ** 2 + (x - 0.4) ** 2 < 0.15, np.stack([1 + x, 1j + y])
    mask = rng.random(SHAPE) < 0.6
    mask[3:11, 2:10] = True
    arrays = {"image": disc * (1 + x), "kspace": centred_fft(maps * disc, 2), "coils": maps}
    arrays |= {"mask": mask, "trajectory": rng.uniform(-3, 3, (40, 12, 2)), "support": disc}
    arrays |= {"field": 20 * x, "navigator": np.sin(np.arange(40)), "pixels": mask}
    arrays |= {"registration": 0.3 * rng.normal(size=(2, 2, *SHAPE))}
    arrays |= {"basis": np.cos(np.outer(np.arange(6) + 0.5, range(3)) * np.pi / 6)}
    for name, array in arrays.items():
        np.save(folder / f"{name}.npy", array)
    return folder


@cache
def defaults(group, name):
    return plain(compose([])) if name is None else registry.defaults(group, name)


def config_of(run, files):
    """Merge the options' files directly, which is many times as fast as Hydra."""
    config = copy.deepcopy(defaults("config", None))
    for group, name in run.items():
        node = copy.deepcopy(defaults(group, name))
        own = node.get(name, {}) if group == "regularizer" else node
        own |= {key: value for key, value in SMALL.get(group, {}).items() if key in own}
        if "path" in own and group != "gating" and name != "regularized":
            own["path"] = str(files / f"{name if group in ('data', 'sampling') else group}.npy")
        shared = {"sampling": ("dwell", "echo_time"), "coils": ("compress", "sets")}.get(group, ())
        shared = ("max_iter", "tol", "start") if group == "solver" else shared
        config[group] = {key: config[group][key] for key in shared} | node
    sampling = config["sampling"]
    sampling |= {"shots": 40} if "shots" in sampling else {}
    sampling |= {"acceleration": None} if run["sampling"] == "tsp" else {}
    sampling |= {"acceleration": 2} if run["sampling"] == "regular" else {}
    sampling |= {"acceleration": None} if run["sampling"] in ("acquired", "trajectory") else {}
    sampling |= {"acceleration": 2} if run["sampling"] == "lattice" else {}
    sampling |= {"fraction": 0.8} if "fraction" in sampling else {}
    config["data"] |= {"axes": "cyx"} if run["data"] == "kspace" else {}
    config["solver"]["max_iter"] = 2
    if run["gating"] == "soft" and run["binning"] != "breathing":  # a position for each readout
        frames = (6,) * (run["lesion"] != "none" and run["sampling"] != "stars")
        shape = (*frames, SHAPE[0] if run["sampling"] in MASKS else 40)
        config["gating"]["path"] = str(path := files / "gating.npy")
        np.save(path, np.sin(np.arange(np.prod(shape))).reshape(shape))
    return config | {"monitor": False}


@pytest.mark.parametrize(("part", "device"), [*((part, "cpu") for part in range(8)), (0, "cuda")])
@pytest.mark.slow
def test_all_allowed_pairs_run(part, device, files, monkeypatch):
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 1)
    monkeypatch.setattr(abdomen, "_draw", DRAW)
    failures = []
    for run in covering()[part::8]:
        try:
            config = config_of(run, files) | {"device": device}
            config["fourier"] |= {"backend": "exact"} if device == "cuda" else {}
            with PretendGpu() if device == "cuda" else nullcontext():
                result = execute(config, None)
            assert np.isfinite(result.image).all() and result.image.any()
            assert run["solver"] in ("auto", result.config["solver"]["name"])
        except Exception as error:
            chosen = " ".join(f"{g}={name}" for g, name in run.items() if name != NEUTRAL[g])
            failures.append(f"{error!r}: {chosen}")
    assert not failures, "\n".join(failures)


@pytest.mark.parametrize("method", ["voxel", "direct"])
@pytest.mark.slow
def test_a_mapping_runs_with_each_option_that_a_scan_allows(method, files):
    """It needs echoes, which no other pair has."""
    times = [0.01, 0.02, 0.04]
    decay = np.exp(-np.reshape(times, (-1, 1, 1)) * (20 + 9j))
    np.save(files / "echoes.npy", np.load(files / "kspace.npy")[:, None] * decay)
    groups = [
        "sampling",
        "coils",
        "field",
        "support",
        *["regularizer", "solver"] * (method == "voxel"),
    ]
    runs = (NEUTRAL | {"data": "kspace", g: name} for g in groups for name in OPTIONS[g])
    failures = []
    for run in filter(allowed, runs):
        config = config_of(run, files)
        config["data"] |= {"path": str(files / "echoes.npy"), "axes": "ceyx"}
        config["mapping"] = defaults("mapping", "t2star") | {"times": times, "method": method}
        try:
            assert execute(config, None).arrays["t2star"].shape == SHAPE
        except Exception as error:
            if not (method == "direct" and run["coils"] == "none"):
                failures.append(f"{error!r}: {dict(run.items() - NEUTRAL.items())}")
    assert not failures, "\n".join(failures)
