"""A stack is the same whether one process makes it, two, or one that was killed on the way."""

import os
import subprocess
import sys

import numpy as np
import pytest
from oracles import centred_fft, relative_error

import kweave
from kweave.pipeline import Reconstruction


@pytest.fixture
def settings(tmp_path):
    """Five slices, of which the second is empty. Only the first has maps of even strength."""
    y, x = np.indices((18, 22)) / np.reshape((18, 22), (2, 1, 1)) - 0.5
    images = np.stack([(y**2 + x**2 < 0.05 + 0.03 * k) * (1 + k + x) * (k != 1) for k in range(5)])
    maps = np.stack([[np.exp(2 * k * y + 1j * c * x) for c in (1, 4)] for k in range(5)])
    np.savez(tmp_path / "scan.npz", k=centred_fft(maps * images[:, None], 2), maps=maps)
    return (
        f"data=kspace data.path={tmp_path}/scan.npz data.key=k data.axes=lcyx data.fov=0.2 "
        "coils=file coils.key=maps coils.axes=lcyx sampling.acceleration=2 regularizer=wavelet "
        "regularizer.wavelet.levels=1 solver.max_iter=4 report=false"
    ).split()


def assert_same(found, expected):
    assert found.config == expected.config and found.arrays.keys() == expected.arrays.keys()
    for name, array in expected.arrays.items():
        assert relative_error(1.0 * found.arrays[name], 1.0 * array) < 1e-5, name
    assert [row["slice"] for row in found.history] == [row["slice"] for row in expected.history]
    assert set(expected.notes) <= set(found.notes) and found.warnings == expected.warnings
    assert found.metrics["nrmse"] == pytest.approx(expected.metrics["nrmse"], rel=1e-4)
    assert found.info["fov"] == pytest.approx(expected.info["fov"])


@pytest.mark.parametrize(
    ("death", "change", "redone"),
    [
        (SystemExit, None, [3, 4]),
        (KeyboardInterrupt, None, [3, 4]),
        (SystemExit, "damage", [0, 3, 4]),
        (SystemExit, "setting", [0, 2, 3, 4]),
        (SystemExit, "file", [0, 2, 3, 4]),
    ],
)
def test_a_killed_run_resumes(run, settings, tmp_path, monkeypatch, death, change, redone):
    folder, seen, reconstruct = tmp_path / "killed", [], Reconstruction.__call__

    def mortal(self, acquisition, **options):
        seen.append(acquisition.place.index)
        if seen == [0, 2, 3] and not (folder / "died").exists():
            (folder / "died").touch()
            raise death
        return reconstruct(self, acquisition, **options)

    monkeypatch.setattr(Reconstruction, "__call__", mortal)
    with pytest.raises(death):
        run(*settings, f"hydra.run.dir={folder}")
    if change == "damage":
        next(folder.glob(".slices/*/0.npz")).write_bytes(b"PK")
    elif change == "file":
        arrays = dict(np.load(tmp_path / "scan.npz"))
        np.savez(tmp_path / "scan.npz", **arrays | {"k": 2 * arrays["k"]})
    settings += ["strength=2"] * (change == "setting")
    seen.clear()
    resumed = run(*settings, f"hydra.run.dir={folder}")
    assert seen == redone and not (folder / ".slices").exists()
    assert_same(resumed, run(*settings))
    seconds = [value for name, value in resumed.metrics.items() if name.endswith("_seconds")]
    assert sum(seconds) == pytest.approx(2 * resumed.metrics["total_seconds"])


def test_two_ranks_share_the_slices(run, settings, tmp_path):
    alone = run(*settings)
    assert alone.config["solver"]["name"] != run(*settings, "data.slice=3").config["solver"]["name"]
    launch = ["-m", "torch.distributed.run", "--standalone", "--local-addr=127.0.0.1"]
    command = [sys.executable, *launch, "--nproc-per-node=2", "-m", "kweave", *settings]
    loopback = {"GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo"}
    folder = tmp_path / "shared"
    subprocess.run(
        [*command, f"hydra.run.dir={folder}"], check=True, env=os.environ | loopback, timeout=600
    )
    shared = kweave.load(folder)
    assert_same(shared, alone)
    assert "wait_seconds" in shared.metrics
