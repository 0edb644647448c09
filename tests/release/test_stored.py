"""Folders that the release wrote open, report, rerun and resume."""

import json

import numpy as np
import pytest
from oracles import relative_error
from release.make import STORED

import kweave

TASKS = [name for name in STORED if name != "sweep"]


@pytest.mark.parametrize("task", TASKS)
def test_a_run_opens_whole_and_reports(stored, cli, task):
    folder = stored(task)
    result = kweave.load(folder)
    assert set(result.arrays) == {path.stem for path in folder.glob("*.npy")}
    assert result.metrics == json.loads((folder / "metrics.json").read_text())
    assert cli("report", folder)[0] == 0
    assert result.info["title"] in (folder / "report.html").read_text("utf-8")


@pytest.mark.parametrize("task", TASKS)
def test_a_rerun_gives_the_same_arrays(stored, cli, task):
    old = kweave.load(stored(task))
    code, _, err = cli("rerun", task, "report=false", "hydra.run.dir=again")
    assert code == 0, err
    new = kweave.load("again")
    assert old.metrics.keys() <= new.metrics.keys() and old.files.keys() <= new.files.keys()
    for name, array in old.arrays.items():
        found, expected = (np.nan_to_num(1.0 * np.array(a)) for a in (new.arrays[name], array))
        assert np.array_equal(found, expected) or relative_error(found, expected) < 1e-4, name


def test_a_sweep_reports_and_resumes_without_repeating_a_job(stored, cli):
    folder = stored("sweep")
    assert cli("report", folder, "-o", "page", "--each")[0] == 0
    assert len(list(folder.glob("*/report.html"))) == 4
    code, out, _ = cli(*STORED["sweep"].split(), "seed=0,1", "hydra.sweep.dir=sweep")
    assert code == 0 and "8 finished (4 skipped" in out


def test_a_checkpoint_goes_on_to_the_result_of_one_run(stored, cli):
    stored("learn")
    for folder in ("learn", "whole"):
        code, _, err = cli(*STORED["learn"].split(), "task.steps=3", f"hydra.run.dir={folder}")
        assert code == 0 and ("resuming from step 2" in err or folder == "whole")
    resumed, whole = (kweave.load(name).history[-1] for name in ("learn", "whole"))
    assert resumed["loss"] == pytest.approx(whole["loss"], 1e-4)
