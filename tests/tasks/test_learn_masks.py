"""Learning Cartesian masks, for images and for a parameter, and using them."""

import numpy as np
import pypulseq
import pytest
import torch

from kweave.errors import InputError
from kweave.learning.masks import Budget
from kweave.pipeline import Reconstruction

SETS = ["task.sets.subjects=3", "task.sets.validation=1", "task.sets.test=1", "coils.count=2"]
IMAGE = ["data.shape=[37,20]", "data.fov=0.2"]
LINES = ["experiment=learn_lines", *IMAGE, *SETS, "solver.max_iter=6", "task.validate_every=2"]
SERIES = ["data.shape=[16,18]", "data.frames=12", "solver.max_iter=3", "task.steps=2"]


@pytest.fixture
def few_designs(monkeypatch):
    designs = Budget.hand_designs
    monkeypatch.setattr(Budget, "hand_designs", lambda *a: [next(designs(*a))])
    monkeypatch.setattr("kweave.tasks.learn.mask.DECAYS", (2.0,))


def test_lines_are_learned_at_the_budget_exported_and_used(run, few_designs):
    result = run(*LINES, "task.steps=2", "report=true")
    mask, file = result.arrays["mask"], result.folder / "mask.npy"
    assert mask.shape == (37, 20) and mask.sum() == 9 * 20 and mask.all(1).sum() == 9
    assert result.metrics["best_step"] and (result.folder / "figure_learned_mask.png").exists()
    (sequence := pypulseq.Sequence()).read(str(result.folder / "trajectory.seq"))
    cells = 0.2 * sequence.calculate_kspace()[0][1::-1].T + [18, 10]
    assert np.abs(cells - np.argwhere(mask)).max() < 0.05

    used = [*IMAGE, "sampling=mask", f"sampling.path={file}", "coils.count=2", "solver.max_iter=3"]
    same = run(*used)
    assert np.array_equal(same.arrays["sampling_mask"], mask)
    assert not any("learned for" in warning for warning in same.warnings)
    other = run(*used, "noise.snr_db=0", "regularizer=tikhonov", "data.fov=0.3", "coils.count=1")
    (warning,) = (warning for warning in other.warnings if "learned for" in warning)
    for part in ("the noise is", "tikhonov, not undecimated_haar", "0.3 m, not 0.2", "coils is 1"):
        assert part in warning


def test_all_masks_share_one_scan_and_its_noise(run, few_designs, monkeypatch):
    seen, call = [], Reconstruction.__call__
    monkeypatch.setattr(Reconstruction, "__call__", lambda s, a: seen.append(a) or call(s, a))
    run(*LINES, "task.steps=2", "noise.snr_db=10")
    learned, hand = seen[-2:]
    both = learned.pattern.mask & hand.pattern.mask
    assert not torch.equal(learned.pattern.mask, hand.pattern.mask)
    assert torch.equal(learned.kspace * both, hand.kspace * both)


@pytest.mark.slow
def test_training_finds_that_noise_calls_for_the_centre(run, few_designs):
    keys = ["task.steps=30", "task.validate_every=10", "task.errors.noise=0", "noise.snr_db=15"]
    keys += ["sampling.calibration=1", "sampling.acceleration=2.5", "regularizer=tikhonov"]
    still, learned = (run(*LINES, *keys, "strength=10", f"task.rate={rate}") for rate in (0, 0.3))
    radii = [np.abs(np.flatnonzero(r.arrays["mask"][:, 0]) - 18).mean() for r in (still, learned)]
    assert learned.metrics["psnr"] > still.metrics["psnr"] + 0.2 and radii[1] < 0.8 * radii[0]


@pytest.mark.slow
def test_a_resumed_mask_is_the_same_mask(run, few_designs, tmp_path):
    whole, here = run(*LINES, "task.steps=4"), f"hydra.run.dir={tmp_path / 'parts'}"
    run(*LINES, here, "task.steps=3")
    resumed = run(*LINES, here, "task.steps=4")
    assert [row.get("loss") for row in resumed.history] == [r.get("loss") for r in whole.history]
    assert np.array_equal(resumed.arrays["mask"], whole.arrays["mask"])


@pytest.mark.parametrize(
    ("settings", "shape", "each"),
    [
        (["data.shape=[10,12,8]", "noise.physical=true"], (10, 12, 8), 30 * 8),
        (["sampling=poisson", "sampling.acceleration=5", "regularizer=learned"], (37, 20), 148),
        (["lesion=moderate", "lesion.frames=5", "lesion.radius=0.04"], (5, 37, 20), 9 * 20),
    ],
    ids=["volume", "points", "series"],
)
@pytest.mark.slow
def test_volumes_points_and_series(run, few_designs, settings, shape, each):
    result = run(*LINES, "task.steps=2", "solver.max_iter=2", *settings, "report=true")
    frames = result.arrays["mask"].reshape(shape[0] if shape[0] == 5 else 1, -1)
    assert result.arrays["mask"].shape == shape and (frames.sum(1) == each).all()
    assert len(np.unique(frames, axis=0)) == len(frames)
    assert ("trajectory.seq" in result.files) == (each != 148)


@pytest.mark.parametrize(
    ("name", "settings"),
    [
        ("ktrans", [*SERIES, "data.duration=60", "data.arrival=10", "data.repetition_time=0.06"]),
        ("t1", ["data.shape=[48,20]"]),
    ],
)
@pytest.mark.slow
def test_masks_for_a_parameter_are_checked_by_the_direct_method(run, few_designs, name, settings):
    result = run(f"experiment=learn_{name}", *SETS, "task.steps=2", *settings, "report=true")
    metrics, truth = result.metrics, result.arrays[f"{name}_true"]
    inside = np.isfinite(truth)
    error = np.linalg.norm((np.nan_to_num(result.arrays[name]) - truth)[inside])
    assert metrics[f"{name}_voxel_error"] == pytest.approx(
        error / np.linalg.norm(truth[inside]), 1e-4
    )
    assert 0 < metrics[f"{name}_bound"] < 1
    assert any("Use mask_start" in w for w in result.warnings) == (metrics["error_ratio"] > 1)
    assert (result.folder / "figure_learned_maps.png").exists()


def test_the_head_s_t1_is_what_its_contrasts_show(run):
    settings = ["data=relaxation", "data.shape=[31,28]", "sampling=full", "noise.snr_db=null"]
    times = ["mapping=inversion_recovery", "mapping.times=[0.05,0.3,0.8,1.5,3]", "solver=adjoint"]
    result = run(*settings, *times)
    assert result.metrics["t1_voxel_error"] < 1e-3
    assert np.isclose(result.arrays["t1"], 0.5, 1e-3).sum() > 50  # white matter


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        (["sampling=radial"], "Cartesian sampling"),
        (["sampling.acceleration=1"], "nothing to choose"),
        (["task.errors.delay=1e-6"], "for trajectories"),
        (["task.method=unrolled"], "task=train"),
        (["task.parameter=ktrans"], "needs a model"),
        (["task.parameter=ktrans", "kinetics=tofts"], "needs a series"),
        (
            ["task.parameter=t1", "kinetics=tofts", "lesion=moderate"],
            "Choose from: kep, ktrans, ve",
        ),
        (["data=relaxation"], "takes its contrasts"),
    ],
)
def test_refusals(run, overrides, message):
    with pytest.raises(InputError, match=message):
        run(*LINES, "task.errors.noise=0", *overrides)
