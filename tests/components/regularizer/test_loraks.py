import numpy as np
import pytest
from oracles import centred_fft, relative_error

from kweave.errors import InputError

SMALL = "data.shape=[47,52]", "coils=none", "sampling=partial_fourier"
S = "regularizer=loraks_s"


def t2(data, mask):
    scan = "data=kspace", f"data.path={data / 'loraks/T2_single_channel.mat'}", "data.key=kData"
    return *scan, "data.axes=yx", "sampling=mask", f"sampling.key={mask}", "monitor=false"


def test_the_t2_brain_at_rank_35(run, data):
    result = run(*t2(data, "kMaskRand2"), S, "regularizer.loraks_s.rank=35")
    assert result.config["solver"]["name"] == "loraks"
    assert result.metrics["nrmse"] < 0.10


@pytest.mark.parametrize("mask", ["kMaskRand2", "kMaskRandACS2", "kMaskUnACS2", "kMaskPFACS2"])
def test_the_t2_brain_on_defaults(run, data, mask):
    assert run(*t2(data, mask), S).metrics["nrmse"] < 0.11


def test_the_t2_brain_with_tv(run, data):
    options = "regularizer=[loraks_s,tv]", "solver.max_iter=10"
    assert run(*t2(data, "kMaskRand2"), *options).metrics["nrmse"] < 0.10


@pytest.mark.parametrize("weight", ["null", "1e-10"])
def test_measured_samples_are_kept(run, weight):
    zero_filled = run(*SMALL, "solver=adjoint")
    result = run(*SMALL, S, f"regularizer.loraks_s.weight={weight}")
    kept = result.arrays["sampling_mask"] * centred_fft(result.image, 2)
    assert relative_error(kept, centred_fft(zero_filled.image, 2)) < 1e-6
    assert result.metrics["nrmse"] < zero_filled.metrics["nrmse"] / 2


@pytest.mark.parametrize("weight", ["null", "1e-10", "3"])
def test_the_recorded_cost_of_the_plain_solver_falls(run, weight):
    options = "solver=loraks_svd", "solver.max_iter=8", f"regularizer.loraks_s.weight={weight}"
    assert (np.diff([row["cost"] for row in run(*SMALL, S, *options).history]) < 0).all()


def test_a_weight_denoises_and_its_absence_is_noted(run):
    noisy = "data.shape=[64,64]", "coils=none", "sampling=full", "noise.snr_db=6", S
    kept, denoised = run(*noisy), run(*noisy, "regularizer.loraks_s.weight=10")
    assert "To denoise" in kept.notes[0] and kept.metrics["nrmse"] == pytest.approx(0.5, 0.01)
    assert denoised.metrics["nrmse"] < 0.35


def test_channels_are_stacked_without_calibration_in_any_units(run, tmp_path):
    full = run("data.shape=[47,52]", "coils.count=4", "sampling=full", "solver=adjoint").reference
    y, x = np.mgrid[-1:1:47j, -1:1:52j]
    channels = np.stack([np.exp(1j * a * y + b * x + a * y) for a in (-1, 1) for b in (-1, 1)])
    results = []
    stacked = S, "regularizer.loraks_s.radius=2", "monitor=false"
    for unit, options in [(1, ["solver=adjoint"]), (1, stacked), (1e-12, stacked)]:
        np.save(tmp_path / "scan.npy", unit * centred_fft(channels * full, 2))
        scan = "data=kspace", f"data.path={tmp_path / 'scan.npy'}", "data.axes=cyx", "coils=none"
        pattern = "sampling=poisson", "sampling.acceleration=2.5", "sampling.calibration=1"
        results.append(run(*scan, *pattern, "solver.max_iter=15", *options))
    assert results[1].image.shape == (4, 47, 52)
    assert results[1].metrics["nrmse"] < results[0].metrics["nrmse"] / 2
    assert relative_error(1e12 * results[2].image, results[1].image) < 1e-2


@pytest.mark.parametrize(
    "options",
    [
        ["sampling=poisson", S],
        ["sampling=radial", "sampling.shots=24", "regularizer=[loraks_s,tv]"],
        ["sampling=poisson", "regularizer=[loraks_c,loraks_g,wavelet]"],
    ],
)
def test_it_combines_with_maps_trajectories_and_other_regularizers(run, options):
    scan = "data.shape=[47,52]", "coils.count=4", *options[:-1]
    result = run(*scan, options[-1], "solver.max_iter=15", "monitor=false")
    assert result.metrics["nrmse"] < 0.7 * run(*scan, "solver=adjoint").metrics["nrmse"]
    assert next(iter(result.config["regularizer"].values()))["weight"] == 2


def test_the_report_shows_the_cut_and_the_rank_is_told(run):
    result = run(*SMALL, "solver=loraks", "report=true")
    rank, values = result.metrics["loraks_s_rank"], result.arrays["loraks_s_singular_values"]
    assert len(values) == 58 and values[rank] < 0.06 and values[rank - 1] > 0.03
    assert f"regularizer.loraks_s.rank={rank}" in result.notes[-1]
    assert (result.folder / "figure_singular_values.png").exists()


def test_a_rank_under_one_is_a_share_of_the_columns(run):
    result = run(*SMALL, S, "regularizer.loraks_s.rank=0.5", "solver.max_iter=1")
    assert result.metrics["loraks_s_rank"] == 29


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ([S, "regularizer.loraks_s.rank=58"], "Choose a rank under 58"),
        ([S, "regularizer.loraks_s.rank=0"], "rank=0 is not allowed"),
        ([S, "regularizer.loraks_s.rank=2.5"], "rank=2.5 is not allowed"),
        ([S, "regularizer.loraks_s.radius=30"], "Lower the radius"),
        ([S, "data.shape=[40,40,40]", "regularizer.loraks_s.radius=9"], "are practical"),
        ([S, "solver=fista"], "Solvers that fit: auto, loraks, loraks_svd"),
        (["regularizer=tv", "solver=loraks"], "needs regularizer=loraks_c"),
    ],
)
def test_bad_settings_are_refused(run, options, message):
    with pytest.raises(InputError, match=message):
        run(*SMALL, *options)
