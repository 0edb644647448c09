import re
from pathlib import Path

import numpy as np
import pytest
import torch
from oracles import randn, relative_error

from kweave.errors import InputError
from kweave.operators import Diagonal
from kweave.regularizers import Denoiser
from kweave.solvers import Problem, solve
from kweave.solvers.proximal_gradient import fista


@pytest.mark.parametrize("channels", [1, 2])
def test_a_linear_denoiser_gives_the_dense_solution(channels):
    blur, gains, y = torch.nn.AvgPool2d(3, 1, 1), 1 + torch.rand(5, 7).double(), randn(3, 5, 7)
    problem = Problem(Diagonal(gains), y, [Denoiser(0.8, blur, channels)])
    W = blur(torch.eye(35).double().reshape(35, 5, 7)).flatten(1)
    H = torch.diag(gains.flatten() ** 2) + 0.8 * (torch.eye(35) - W)
    expected = torch.linalg.solve(H + 0j, (gains * y).flatten(1).T).T
    assert relative_error(solve(problem, fista, max_iter=150).x.flatten(1), expected) < 1e-6


def test_a_denoiser_must_keep_the_shape():
    with pytest.raises(InputError, match="keep their shape"):
        Denoiser(1.0, torch.nn.Conv2d(2, 1, 1)).gradient(randn(4, 5))


def test_the_manual_s_denoiser_reconstructs_and_trains(cli, tmp_path, monkeypatch):
    text = (Path(__file__).parents[2] / "docs/learning.md").read_text("utf-8")
    code, option = re.findall(r"```\w+\n(.*?)```", text.split("## Your own denoiser")[1], re.S)[:2]
    (tmp_path / "conf/regularizer").mkdir(parents=True)
    (tmp_path / "conf/regularizer/cnn.yaml").write_text(option)
    (tmp_path / "my_cnn.py").write_text(code)
    blur = np.eye(2)[:, :, None, None] * np.full((3, 3), 1 / 9)
    np.savez(tmp_path / "cnn.npz", weight=blur, bias=np.zeros(2))
    monkeypatch.syspath_prepend(tmp_path)
    common = ["-cd", "conf", "regularizer=cnn", "data.shape=[17,20]", "report=false"]
    code, out, err = cli(*common)
    assert code == 0 and "cnn, pogm" in out, err
    learn = "task=learn sampling=radial solver.max_iter=2 task.steps=1 task.baseline=false"
    sets = "task.sets.subjects=3 task.sets.validation=1 task.sets.test=1"
    assert cli(*common, *learn.split(), *sets.split())[0] == 0
