"""A choice replaces a recipe's choice: for every recipe, in every group."""

import os
from collections import defaultdict

import pytest
from release.make import RECIPES

import kweave
from kweave.config import catalog, registry
from kweave.config.composition import compose, plain
from kweave.config.overrides import flat, key_of
from kweave.errors import InputError
from kweave.pipeline import Job
from kweave.pipeline.settings import Settings
from kweave.runs.result import Result

# Options that need no file. The first that a recipe does not have is tried.
OTHERS = {
    "regularizer": "wavelet tikhonov",
    "solver": "pogm",
    "data": "shepp_logan",
    "sampling": "radial spiral",
    "basis": "rect spline",
    "binning": "time none",
    "coils": "birdcage espirit",
    "delays": "estimate none",
    "density": "wavelet",
    "field": "simulated none",
    "gating": "soft",
    "kinetics": "extended_tofts tofts",
    "lesion": "moderate none",
    "mapping": "t2star",
    "motion": "translation",
    "navigator": "recorded",
    "output": "mat",
    "race": "minimizer",
    "registration": "patches",
    "support": "ellipse",
    "task": "fit",
    "uncertainty": "noise",
}
TUMOUR = "data.shape=[16,18] data.frames=10 simulation.refine=1 sampling.acceleration=3 "
TUMOUR += "coils.count=2 kinetics.max_delay=0"
LIVER = "data.shape=[16,24] data.amplitude=0.002 simulation.refine=1 sampling.shots=48 "
LIVER += "navigator=recorded binning.states=2 binning.frames=8 coils.compress=2 "
LIVER += "kinetics.aif=null kinetics.portal=null kinetics.max_delay=1"
SIZES = defaultdict(str, RECIPES, dce_tumour=TUMOUR, dce_direct=TUMOUR)
SIZES |= dict.fromkeys(["liver", "liver_direct", "liver_xd_grasp"], LIVER)
LEARN = RECIPES["learn_quick"]
SIZES |= dict.fromkeys(["learn_robust", "learn_cg", "learn_long"], f"{LEARN} task.baseline=false")
SIZES["learn_3d"] = SIZES["learn_cg"].replace("[16,18]", "[10,12,14]") + " task.start=sampling"
MASKS = "data.shape=[16,18] coils.count=2 task.steps=1 task.batch=1 task.sets.subjects=3 "
MASKS += "task.sets.validation=1 task.sets.test=1"
SIZES["learn_ktrans"] = f"{MASKS} data.frames=12"
SIZES |= dict.fromkeys(["learn_lines", "learn_t1"], MASKS.replace("[16,18]", "[37,20]"))
NAMES = list(catalog.options("experiment"))
# Each crossing is composed and checked. Solving them all takes minutes, so it must be asked for.
EVERY = int(os.environ.get("KWEAVE_TEST_SOLVE_EVERY", 19))


def crossings(name):
    own = plain(compose([f"experiment={name}"]))
    for group, options in OTHERS.items():
        taken = list(own[group]) if group == "regularizer" else [own[group]["name"]]
        yield group, next(option for option in options.split() if [option] != taken)


def small(name, typed):
    """Return those of the keys that shrink a recipe which the typed options still have."""
    sizes = SIZES[name].split()
    if "data=shepp_logan" in typed:
        sizes = [*(s for s in sizes if not s.startswith("data.")), "data.shape=[16,18]"]
    sizes += ["solver.max_iter=2", "race.iterations=2", "lesion.frames=6", "report=false"]
    skipped = compose([*typed, *sizes], optional=list(map(key_of, sizes))).skipped
    return [size for size in sizes if key_of(size) not in skipped]


def chosen(config, group):
    return list(config[group]) if group == "regularizer" else [config[group]["name"]]


def test_every_group_with_a_choice_is_crossed():
    groups = {g for g in catalog.default_choices() if len(catalog.options(g)) > 1}
    assert groups - {"experiment", "logger", "hardware"} <= set(OTHERS)


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.slow
def test_a_recipe_crossed_with_another_option_of_each_group(name):
    for number, (group, option) in enumerate(crossings(name), NAMES.index(name)):
        typed = [f"experiment={name}", f"{group}={option}"]
        config = plain(compose(typed))
        assert chosen(config, group) == [option], typed
        Job(Result(config))  # no key is left that the option would refuse
        if group not in ("regularizer", "task"):
            own = {"name", *registry.defaults(group, option), *Settings.shared_keys(group)}
            assert set(config[group]) == own, typed
        downloads = config["data"]["name"] in ("brainweb", "pincat", "breathing_pincat")
        if downloads or (number % EVERY and group != "regularizer"):
            continue
        try:
            result = kweave.run([*typed, *small(name, typed)], write=False)
        except InputError as error:
            message = str(error)
            assert "is not a setting" not in message and "is not allowed" not in message, typed
            assert group != "regularizer" or "penalizes the maps" in message, message
            print(*typed, "REFUSED:", message)
        else:
            assert chosen(result.config, group) == [option], typed
            if group == "regularizer":
                assert not any("plays no part" in note for note in result.notes), typed


def test_keys_go_with_their_option_and_shared_keys_stay():
    config = plain(compose(["experiment=dce_moderate", "basis=rect", "regularizer=[activity]"]))
    assert config["basis"] == registry.defaults("basis", "rect")
    assert list(config["regularizer"]) == ["activity"]
    assert (config["regularizer"]["activity"]["limit"], config["solver"]["max_iter"]) == (0.15, 50)
    assert plain(compose(["experiment=grasp", "regularizer=none"]))["regularizer"] == {}
    same = compose(["experiment=grasp", "sampling=stars"])
    assert dict(flat(plain(same))) == dict(flat(plain(compose(["experiment=grasp"]))))


def test_a_recipe_of_ones_own_gives_way_too(cli, tmp_path):
    (tmp_path / "experiment").mkdir()
    (tmp_path / "experiment/mine.yaml").write_text(
        "# @package _global_\n"
        "defaults: [override /sampling: radial, override /regularizer: tikhonov, "
        "override /solver: cg]\n"
        "data: {shape: [17, 20], contrast: t2}\nsampling: {shots: 5, order: golden}\n"
        "regularizer: {tikhonov: {weight: 1}}\nsolver: {max_iter: 3, precondition: true}\n"
    )
    command = ["-cd", ".", "+experiment=mine", "report=false", "hydra.run.dir=run"]
    code, _, err = cli(*command, "regularizer=tv", "sampling=spiral", "data=shepp_logan")
    config = kweave.load("run").config
    assert code == 0 and "solver=cg, which experiment=mine chose" in err and "sampling.shots" in err
    assert (list(config["regularizer"]), config["sampling"]["shots"]) == (["tv"], 16)
    solver = config["solver"]
    assert (solver["name"], solver["max_iter"], solver["start"]) == ("admm", 3, "guess")
    assert config["data"]["shape"] == [17, 20]
    assert cli("rerun", "run", "strength=2", "report=false", "hydra.run.dir=again")[0] == 0
    for typed in ("solver=cg", "solver.precondition=false"):
        code, _, err = cli(*command, "regularizer=tv", typed)
        assert code == 2 and "solver=cg needs quadratic" in err


@pytest.mark.parametrize(
    ("typed", "origin"),
    [
        ("experiment=xd_grasp binning=time", "data.stepwise comes with experiment=xd_grasp"),
        ("experiment=dce_rapid sampling=radial", "experiment=dce_rapid chose the regularizer"),
    ],
)
def test_a_refusal_says_what_came_from_the_recipe(typed, origin):
    typed = typed.split()
    with pytest.raises(InputError, match=origin):
        kweave.run([*typed, *small(typed[0].partition("=")[2], typed)], write=False)
