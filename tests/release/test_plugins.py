"""Plugins that ask for the job, the model or the acquisition, as the release let them."""

import numpy as np

import kweave

CODE = """
from dataclasses import dataclass, replace

import torch

from kweave.operators import Diagonal, Identity
from kweave.operators.fft import fft
from kweave.operators.grid import Grid
from kweave.regularizers import Quadratic, Term
from kweave.tasks.acquisition import Acquisition, choose_pattern
from kweave.tasks.job import Job
from kweave.tasks.model import Model


@dataclass
class Ramp:
    job: Job

    def acquire(self, job: Job) -> Acquisition:
        image, grid = job.tensor(torch.arange(1.0, 43).reshape(6, 7)), Grid.of((6, 7))
        pattern = choose_pattern(job, grid, (0.1, 0.2), None)
        return Acquisition(fft(image, 2)[None], pattern, grid, (0.1, 0.2), truth=image)


def doubled(job: Job, model: Model, acquisition: Acquisition, rng) -> Model:
    job.save(drawn=rng.random(2))
    job.result.metrics["height"] = acquisition.fov[0]
    weights = Diagonal(torch.tensor(2.0), model.y.shape)
    return replace(model, gating=weights, y=weights(model.y))


def energy(job, model, acquisition, *, weight: float):
    job.note(f"{len(acquisition.kspace)} channel")
    return Term(weight, Identity(model.grid.shape), Quadratic())
"""
FILES = {
    "data/ramp": "# @component released_plugin:Ramp\nname: ramp",
    "gating/doubled": "# @component released_plugin:doubled\nname: doubled",
    "regularizer/energy": "# @component released_plugin:energy\nenergy: {weight: 4}",
}


def test_a_source_a_stage_and_a_regularizer(cli, tmp_path, monkeypatch):
    (tmp_path / "released_plugin.py").write_text(CODE)
    for name, text in FILES.items():
        (path := tmp_path / f"conf/{name}.yaml").parent.mkdir(parents=True)
        path.write_text(text)
    monkeypatch.syspath_prepend(tmp_path)
    choices = [name.replace("/", "=") for name in FILES]
    code, _, err = cli(
        "-cd", "conf", *choices, "sampling=full", "report=false", "hydra.run.dir=run"
    )
    assert (code, err) == (0, "note: 1 channel\n")
    result = kweave.load("run")
    np.testing.assert_allclose(result.image, np.arange(1, 43).reshape(6, 7) / 2, atol=1e-4)
    assert (result.metrics["height"], result.arrays["drawn"].shape) == (0.1, (2,))
