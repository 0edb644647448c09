"""Every option in conf/ runs, at a small size. One that needs company names it in `NEEDS`."""

import re
from contextlib import nullcontext

import numpy as np
import pytest
import torch
from oracles import centred_fft
from pretend_gpu import PretendGpu

from kweave.components.network import Network, packed
from kweave.config import catalog
from kweave.learning.reconstructions import Unrolled

STILL = "data.shape=[20,18]"
SERIES = f"{STILL} lesion=moderate lesion.frames=12 lesion.radius=0.04"
SPLINES = f"{SERIES} basis=spline"
BREATHING = (
    "data=abdomen data.shape=[20,20] data.duration=24 data.arrival=8 data.amplitude=0.005 "
    "sampling=stars sampling.shots=48 "
    "binning=breathing binning.frames=3 binning.states=2"
)
WARPED = f"{BREATHING} regularizer=motion_informed"
DESIGN = f"{STILL} task=design sampling.shots=2 sampling=rosette"
ECHOES = "data=kspace data.path={files}/echoes.npy data.axes=ceyx"
PINCAT = "data.path={files}/series.npy"

#: Overrides for an option, or else for its group.
NEEDS = {
    "basis": SERIES,
    "basis=file": f"{SERIES} basis.path={{files}}/functions.npy",
    "binning": BREATHING.partition(" binning=")[0],
    "coils=file": f"{STILL} coils.path={{files}}/maps.npy",
    "constraints": DESIGN,
    "data=abdomen": "data.shape=[20,20]",
    "data=brainweb": "data.path={files}/labels.npy",
    "data=breathing_pincat": PINCAT,
    "data=curves": "task=fit data.path={files}/curves.csv",
    "data=image": "data.path={files}/mask.npy",
    "data=kspace": "data.path={files}/kspace.npy data.axes=cyx",
    "data=pincat": PINCAT,
    "data=relaxation": f"{STILL} mapping=t2 mapping.times=[0.01,0.03,0.06,0.1]",
    "data=tumour": "data.shape=[20,18] data.frames=8",
    "delays": BREATHING,
    "delays=known": f"{BREATHING} delays.values=[0.1,0,0]",
    "density": f"{STILL} sampling=tsp",
    "density=file": f"{STILL} sampling=tsp density.path={{files}}/mask.npy",
    "designer": DESIGN,
    "field=file": f"{STILL} field.path={{files}}/mask.npy",
    "gating": BREATHING,
    "gating=density": f"{STILL} sampling=radial",
    "hardware": DESIGN,
    "kinetics": SERIES,
    "kinetics=auto": SERIES,
    "kinetics=dual_input": BREATHING.replace("frames=3", "frames=10"),
    "lesion=moderate": SERIES,
    "lesion=rapid": SERIES.replace("moderate", "rapid"),
    "mapping": f"{ECHOES} mapping.times=[0.01,0.02,0.04,0.08]",
    "mapping=none": STILL,
    "mapping=t2star": f"{ECHOES} mapping.times=[0.01,0.02,0.04,0.08] mapping.method=direct",
    "mapping=t2": f"{ECHOES} mapping.times=[0.01,0.02,0.04,0.08] mapping.method=regularized",
    "mapping=variable_flip": f"{ECHOES} mapping.angles=[5,10,20,40] mapping.repetition_time=0.005",
    "motion": BREATHING,
    "navigator": BREATHING,
    "race=minimizer": f"{STILL} race.iterations=5",
    "registration": WARPED,
    "registration=file": f"{WARPED} registration.path={{files}}/shifts.npy "
    "registration.units=pixels",
    "regularizer=activity": SERIES,
    "regularizer=adaptive_temporal_tv": SERIES,
    "regularizer=joint_tv": SERIES,
    "regularizer=local_low_rank": SERIES,
    "regularizer=low_rank": SERIES,
    "regularizer=motion_informed": BREATHING,
    "regularizer=respiratory_tv": BREATHING,
    "regularizer=temporal_smoothness": SERIES,
    "regularizer=temporal_tv": SERIES,
    "sampling=acquired": "data=kspace data.path={files}/kspace.npy data.axes=cyx",
    "sampling=line_series": "data=abdomen data.shape=[20,20] sampling.acceleration=2",
    "sampling=mask": f"{STILL} sampling.path={{files}}/mask.npy",
    "sampling=pixels": f"{STILL} coils=none",
    "sampling=subframes": SERIES,
    "sampling=trajectory": f"{STILL} sampling.path={{files}}/points.npy sampling.units=radians",
    "sequence": DESIGN,
    "solver=admm_tgv": f"{STILL} regularizer=tgv",
    "solver=cycle_spinning": SERIES,
    "solver=gauss_newton": f"{SERIES} kinetics=tofts kinetics.method=direct",
    "solver=grappa": f"{STILL} sampling=regular sampling.calibration=10",
    "solver=homodyne": f"{STILL} sampling=partial_fourier",
    "solver=loraks_svd": f"{STILL} coils=none",
    "solver=mm": f"{STILL} regularizer=loraks_c regularizer.loraks_c.rank=9",
    "solver=network": f"{STILL} solver.path={{files}}",
    "solver=nlcg": f"{STILL} regularizer=tv regularizer.tv.potential=fair",
    "solver=plug_and_play": f"{STILL} regularizer=learned",
    "solver=sharing": SERIES,
    "solver=spline_admm": SPLINES,
    "solver=spline_al": SPLINES,
    "solver=spline_parallel": SPLINES,
    "support=file": f"{STILL} support.path={{files}}/mask.npy",
    "task=design": DESIGN,
    "task=fit": "data=curves data.path={files}/curves.csv",
    "task=jacobians": f"{STILL} sampling=radial task.repeats=1 task.iterations=2",
    "task=train": f"{STILL} task.steps=2 task.sets.test=1 task.sets.validation=1",
    "task=learn": f"{STILL} sampling=radial sampling.shots=3 task.steps=2 task.sets.test=2 "
    "task.sets.validation=1",
    "uncertainty=noise": f"{STILL} uncertainty.replicas=2 holdout=0.1",
}
# Recipes have sizes of their own, and run in the studies and in the tests of their tasks.
OPTIONS = [
    f"{group}={name}"
    for group in catalog.groups()
    for name in catalog.options(group)
    if group != "experiment" and f"{group}={name}" != "logger=wandb"  # see test_tracking.py
]
# Gradients come from autograd, which the stand-in cannot follow. Nor can it move a module.
TRAINING = ("task=jacobians", "task=learn", "task=train", "solver=network")


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    folder, rng = tmp_path_factory.mktemp("files"), np.random.default_rng(0)
    y, x = np.indices((20, 18)) / 20
    disc = (y - 0.5) ** 2 + (x - 0.45) ** 2 < 0.15
    maps = np.stack([1 + x, 1j + y])
    arrays = {
        "mask": disc,
        "maps": maps,
        "kspace": centred_fft(maps * disc, 2),
        "echoes": centred_fft(maps[:, None] * disc * 0.8 ** np.c_[[1, 2, 4, 8]][..., None], 2),
        "labels": np.stack([2 * disc] * 3).astype(np.uint8),
        "series": disc[..., None] * np.arange(1.0, 7),
        "points": rng.uniform(-3, 3, (4, 50, 2)),
        "functions": np.exp(0.2j * np.outer(range(12), range(3))),
        "shifts": np.zeros((2, 2, 20, 20)),
    }
    for name, array in arrays.items():
        np.save(folder / f"{name}.npy", array)
    sizes = {"blocks": 1, "iterations": 2, "layers": 2, "channels": 2}
    model = packed(Network(**sizes, rate=1), Unrolled(2, 0.1, **sizes))
    (folder / "network.npz").write_bytes(model)
    rows = (f"{t},{t * np.exp(-t / 9):.5f},{t * np.exp(-t / 30) / 50:.5f}" for t in range(0, 90, 3))
    (folder / "curves.csv").write_text("\n".join(["time,aif,tumour", *rows]))
    return folder


@pytest.mark.parametrize("option", OPTIONS)
@pytest.mark.slow
def test_it_runs_without_a_stray_cpu_tensor(option, run, files, monkeypatch):
    group = option.partition("=")[0]
    usual = STILL if option.endswith(("=none", "=auto")) else NEEDS.get(group, STILL)
    company = NEEDS.get(option, usual).format(files=files).split()
    overrides = [*company, option, "solver.max_iter=2"]
    if option not in TRAINING:
        monkeypatch.setattr(torch.cuda, "device_count", lambda: 1)
        overrides += ["device=cuda", "fourier.backend=exact"]
    with nullcontext() if option in TRAINING else PretendGpu():
        result = run(*overrides)
    assert result.status == "finished" and result.metrics
    assert np.isfinite(result.arrays.get("image", 0)).all()


@pytest.mark.parametrize("option", [*OPTIONS, "logger=wandb"])
def test_its_file_is_its_manual(option):
    group, name = option.split("=")
    file = catalog.option(group, name)
    assert file.summary
    for line in file.text.splitlines():
        if re.match(r" *(?!name:|auto:|defaults:)\w+: +[^ #]", line):
            assert " # " in line, f"no comment on {line}"


@pytest.mark.parametrize("slip", [lambda x: x + torch.ones(x.shape), lambda x: x.numpy()])
def test_the_stand_in_notices_a_stray_tensor(slip, run, monkeypatch):
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 1)
    monkeypatch.setattr("kweave.solvers.driver.norm", slip)
    with PretendGpu(), pytest.raises((RuntimeError, TypeError), match="GPU"):
        run(STILL, "device=cuda")
