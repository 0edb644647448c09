import numpy as np
import pytest

SERIES = "data.shape=[25,28] lesion=moderate lesion.frames=10 lesion.radius=0.03 coils.count=3"
SERIES = [*SERIES.split(), "sampling=subframes", "sampling.acceleration=5", "monitor=false"]
TV = ["regularizer=[tv,temporal_tv]", "regularizer.tv.weight=auto"]
TV += ["regularizer.temporal_tv.weight=auto", "solver=admm"]


def test_a_series_gets_low_rank_which_beats_total_variation(run):
    auto, plain = run(*SERIES), run(*SERIES, *TV)
    assert list(auto.config["regularizer"]) == ["local_low_rank", "tv", "temporal_tv"]
    assert auto.metrics["converged"] and not auto.metrics["warnings"]
    assert auto.metrics["nrmse"] < 0.9 * plain.metrics["nrmse"]
    assert np.array_equal(run(*SERIES, "solver=admm").image, plain.image)


def test_frames_without_samples_get_no_low_rank_or_a_warning(run, tmp_path, caplog):
    mask = np.ones((10, 25, 28), bool)
    mask[4] = False
    np.save(tmp_path / "mask.npy", mask)
    gap = [*SERIES[:5], "sampling=mask", f"sampling.path={tmp_path / 'mask.npy'}"]
    gap += ["solver.max_iter=2"]
    assert "local_low_rank" not in run(*gap).config["regularizer"]
    run(*gap, "regularizer=low_rank")
    assert "1 of the frames have no samples" in caplog.text


def test_differences_in_time_are_those_of_the_frames_in_any_basis(run, tmp_path):
    np.save(tmp_path / "basis.npy", np.fft.fft(np.eye(10)))
    smooth = [*SERIES, "regularizer=temporal_smoothness", "solver=cg", "solver.start=zero"]
    smooth += ["solver.max_iter=8"]
    turned = run(*smooth, "basis=file", f"basis.path={tmp_path / 'basis.npy'}")
    assert turned.image == pytest.approx(run(*smooth).image, abs=1e-3)
