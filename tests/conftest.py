"""Fixtures for all tests."""

import functools
import gc
import itertools
import math
import os
from pathlib import Path

import pytest
import torch
from hypothesis import settings

import kweave
from kweave import compiled
from kweave.config import catalog
from kweave.phantoms import abdomen

settings.register_profile("kweave", max_examples=20, deadline=None, derandomize=True, database=None)
settings.load_profile("kweave")
compiled._announced.set()  # or its note would reach whichever test happens to compile first

if "PYTEST_XDIST_WORKER" in os.environ:  # the workers already fill the cores
    os.environ["OMP_NUM_THREADS"] = "1"
    torch.set_num_threads(1)


def pytest_collection_finish():
    """Spare the collector the million objects of the imported libraries."""
    gc.collect()
    gc.freeze()
    gc.set_threshold(20_000)


@pytest.fixture(autouse=True, scope="session")
def _poses_drawn_once():
    """Drawing the same small abdomen again is most of the time of a breathing test."""
    draw = abdomen._draw
    remembered = functools.lru_cache(512)(draw)

    def cached(shape, pose, fov, amplitude, seed, texture=False):
        if math.prod(shape) >= 20_000:
            return draw(shape, pose, fov, amplitude, seed, texture)
        return remembered(tuple(shape), pose, tuple(fov), amplitude, seed, texture).clone()

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(abdomen, "_draw", cached)
        yield


@pytest.fixture(autouse=True)
def _isolated(tmp_path, monkeypatch):
    monkeypatch.setenv("KWEAVE_CACHE", str(tmp_path / "cache"))
    monkeypatch.setattr(catalog, "user_folders", [])
    monkeypatch.setattr(catalog, "search_folders", [])
    torch.manual_seed(0)


@pytest.fixture(scope="session")
def data():
    """The folder of real test data."""
    default = Path(__file__).parents[2] / "shared" / "data"
    folder = Path(os.environ.get("KWEAVE_TEST_DATA", default)).resolve()
    if not folder.is_dir():
        pytest.skip(f"no real test data in {folder}: set KWEAVE_TEST_DATA")
    return folder


@pytest.fixture
def run(tmp_path):
    """Run overrides in a fresh folder, without a report unless they ask for one."""
    numbers = itertools.count()

    def run(*overrides):
        folder = tmp_path / f"run{next(numbers)}"
        return kweave.run(["report=false", f"hydra.run.dir={folder}", *map(str, overrides)])

    return run


@pytest.fixture
def cli(tmp_path, monkeypatch, capsys):
    """Call the command in this process, from `tmp_path`. Returns (exit code, stdout, stderr)."""
    from kweave.cli import main

    monkeypatch.chdir(tmp_path)

    def cli(*arguments):
        code = main(list(map(str, arguments)))
        return code, *capsys.readouterr()

    return cli
