"""Programs, plugins and commands that were written for the release keep working."""

import importlib
import json
import re
from functools import cache, reduce

import numpy as np
import pytest
import yaml
from oracles import relative_error
from release.make import RECIPES, dotted, parameters, recipe

import kweave
from kweave.config import catalog, registry
from kweave.moved import find


def resolve(target):
    module, name = target.split(":")
    return reduce(getattr, name.split("."), importlib.import_module(module))


def test_public_names_take_the_same_arguments(release):
    for target, old in json.loads((release / "names.json").read_text()).items():
        value = resolve(target)
        if old:  # a function as a default prints its address, and an object its unset fields
            old, new = (
                json.loads(re.sub(r" at 0x\w+|(, )?\w+=None(?=[,)])", "", json.dumps(p)))
                for p in (old, parameters(value))
            )
            positional = [p for p in old if p[1] != "KEYWORD_ONLY"]
            assert new[: len(positional)] == positional, target
            assert all(p in new for p in old), target
            assert all(p[2] is not None for p in new if p not in old), target


def test_every_option_key_and_study_remains(release):
    keys = json.loads((release / "keys.json").read_text())
    assert set(keys.pop("studies")) <= set(catalog.studies())
    assert set(keys.pop("config")) <= set(dotted(yaml.safe_load(catalog.primary("config").text)))
    for option, old in keys.items():
        group, name = option.split("=")
        today = set(dotted(registry.defaults(group, name)))
        assert group == "experiment" or set(old) <= today, option


def test_a_copy_of_a_released_option_file_finds_its_code(release):
    for option, target in json.loads((release / "components.json").read_text()).items():
        code = find(*target.split(":"))
        assert callable(code), option
        keys = json.loads((release / "keys.json").read_text())[option]
        given = {part for key in keys for part in key.split(".")}
        needed = {p[0] for p in parameters(code) if p[1:] == ["KEYWORD_ONLY", None]}
        includes = "defaults:" in catalog.option(*option.split("=")).text
        assert includes or needed <= given, option


@pytest.mark.parametrize(
    "flags",
    [
        "--help",
        "-h sampling=radial",
        "--version",
        "-c hydra",
        "--cfg all --resolve",
        "-m seed=0,1 --cfg job",
        "--multirun seed=0,1 -c job",
        "-cn solvers --small -c job",
        "--config-name solvers -c job",
        "-cd . -c job",
        "--config-dir . -c job",
        "-cp . -c job",
        "--config-path . -c job",
        "--minimize nrmse strength=interval(1,2) -c job",
        "--maximize ssim strength=interval(1,2) -c job",
        "inspect --help",
    ],
)
def test_flags(cli, flags):
    code, out, err = cli(*flags.split())
    assert code == 0 and out, err


def test_the_tutorial(release, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    exec((release / "tutorial.txt").read_text(), names)
    assert names["points"].grad.any()


def test_the_worked_plugin(release, cli, tmp_path, monkeypatch):
    for folder in ("landweber", "conf/solver"):
        (tmp_path / folder).mkdir(parents=True)
    (tmp_path / "landweber/solver.py").write_text((release / "landweber.txt").read_text())
    (tmp_path / "conf/solver/landweber.yaml").write_text((release / "landweber.yaml").read_text())
    monkeypatch.syspath_prepend(tmp_path)
    for solver in ("landweber", "cg"):
        settings = ["data.shape=[13,16]", "strength=20", "report=false", f"solver={solver}"]
        assert cli("-cd", "conf", *settings, f"hydra.run.dir={solver}")[0] == 0
    assert relative_error(kweave.load("landweber").image, kweave.load("cg").image) < 1e-3


@cache
def image_of(name):
    # learn_robust now trains for the default reconstruction, and learn_cg is what it was.
    command = [word.replace("=learn_robust", "=learn_cg") for word in recipe(name)]
    return kweave.run(command, write=False).image


@pytest.mark.parametrize("name", RECIPES)
def test_a_recipe_gives_the_image_of_the_release(release, name):
    if name not in (images := np.load(release / "recipes.npz")):
        pytest.skip("the recipe came later")
    assert relative_error(image_of(name), images[name]) < 1e-4
