import numpy as np
import pytest
from PIL import Image

from kweave.errors import InputError

SMALL = ("data.shape=[45,38]", "coils.count=4", "monitor=false")


def test_a_tight_support_zeroes_the_air_and_lowers_the_error(run):
    fast = (*SMALL, "sampling.acceleration=6", "regularizer=tikhonov")
    plain, masked = run(*fast), run(*fast, "support=estimate", "report=true")
    inside = masked.arrays["support"]
    assert 0.4 < masked.metrics["support_share"] < 0.8
    assert inside[np.abs(masked.reference) > 0.1].all()
    assert not masked.image[~inside].any()
    assert masked.metrics["nrmse_object"] < plain.metrics["nrmse_object"]


def test_an_ellipse_follows_the_image_axes(run):
    shifted = ("support=ellipse", "support.size=[0.5,0.9]", "support.centre=[0.2,0]")
    rows, columns = np.nonzero(run(*SMALL, *shifted, "solver=adjoint").image)
    assert (rows.min(), rows.max(), columns.min(), columns.max()) == (20, 42, 2, 36)


def test_a_file_gives_the_support_in_any_order_of_axes(run, tmp_path):
    mask = np.random.default_rng(0).random((45, 38)) < 0.7
    np.save(tmp_path / "mask.npy", mask.T)
    options = (*SMALL, "support=file", f"support.path={tmp_path / 'mask.npy'}", "solver.max_iter=3")
    with pytest.raises(InputError, match=r"38 x 45.*support\.axes"):
        run(*options)
    assert np.array_equal(run(*options, "support.axes=xy").image != 0, mask)


@pytest.mark.parametrize("solver", ["auto", "al_mask", "admm_tridiag"])
def test_a_support_serves_a_volume(run, solver):
    volume = ("data.shape=[11,14,13]", "coils.count=4", "sampling.acceleration=2")
    result = run(*volume, "support=ellipse", f"solver={solver}", "solver.max_iter=40")
    assert np.array_equal(result.image != 0, result.arrays["support"])
    assert result.metrics["nrmse"] < 0.15


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        (["support=ellipse", "support.size=[1,1,1]"], "3 numbers"),
        (["support=ellipse", "support.centre=3"], "no pixel"),
        (["support=file"], "support.path"),
        (["sampling=pixels", "simulation.refine=2"], "no k-space"),
        (["solver=al_tridiag", "regularizer=tv", "regularizer.tv.periodic=true"], "periodic=false"),
        (["solver=al_tridiag", "regularizer=undecimated_haar"], "neither"),
        (["solver=nlcg", "regularizer=tv"], "potential=huber"),
    ],
)
def test_what_cannot_work_is_refused(run, overrides, message):
    with pytest.raises(InputError, match=message):
        run(*SMALL, *overrides)


@pytest.mark.parametrize("solver", ["auto", "al_tridiag"])
def test_a_scratch_in_the_users_picture_is_filled(run, tmp_path, solver):
    picture, kept = np.full((21, 30), 60, np.uint8), np.full((21, 30), 255, np.uint8)
    picture[:, 17:] = 200
    kept[8:11, 3:] = 0
    for name, array in (("picture", picture * (kept > 0)), ("kept", kept)):
        Image.fromarray(array).save(tmp_path / f"{name}.png")
    files = (f"data.path={tmp_path / 'picture.png'}", f"sampling.path={tmp_path / 'kept.png'}")
    options = ("noise.snr_db=null", "strength=0.1", f"solver={solver}")
    result = run("experiment=inpaint", "data=image", *files, *options)
    assert np.abs(result.image - picture).max() < 3


def test_periodic_differences_harm_the_border_of_a_ramp(run, tmp_path):
    np.save(tmp_path / "ramp.npy", np.linspace(0, 1, 31)[:, None] + np.linspace(0, 1, 26))
    photo = ("experiment=inpaint", "data=image", f"data.path={tmp_path / 'ramp.npy'}", "strength=3")
    open_border, wrapped = run(*photo).metrics, run(*photo, "regularizer.tv.periodic=true").metrics
    assert open_border["nrmse_border"] < 0.95 * wrapped["nrmse_border"]
