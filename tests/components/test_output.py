import nibabel
import numpy as np
import pytest
import scipy.io
from oracles import relative_error
from scan_files import PLAIN, coil_images, save_in


def test_each_format_holds_the_image(tmp_path, run):
    images = coil_images()
    path = save_in("h5-ismrmrd", tmp_path, images)
    folder = run(
        *PLAIN, f"data.path={path}", "output=nifti", "output.formats=[nifti,cfl,mat]"
    ).folder

    magnitude, phase = (nibabel.load(folder / f"image{part}.nii.gz") for part in ("", "_phase"))
    values = magnitude.get_fdata() * np.exp(1j * phase.get_fdata())
    assert relative_error(values[:, :, 0], images.T) < 1e-6
    assert magnitude.header.get_zooms()[:3] == pytest.approx((2, 2, 5))
    assert magnitude.header.get_xyzt_units()[0] == "mm"

    assert (folder / "image.hdr").read_text().split()[2:6] == ["21", "26", "1", "3"]
    values = np.fromfile(folder / "image.cfl", "<c8").reshape(3, 26, 21)
    assert relative_error(values, images.swapaxes(1, 2)) < 1e-6

    content = scipy.io.loadmat(folder / "image.mat", simplify_cells=True)
    assert relative_error(content["image"], images) < 1e-6 and content["axes"] == "cyx"


def test_a_nifti_volume_comes_back_as_it_went(run):
    quick = ("coils=none", "sampling=full", "solver=adjoint")
    first = run("data.shape=[8,9,12]", "data.fov=[0.04,0.027,0.024]", "output=nifti", *quick)
    second = run("data=image", f"data.path={first.folder}/image.nii.gz", *quick)
    assert relative_error(np.abs(second.reference), np.abs(first.image)) < 1e-6
    assert second.info["fov"] == pytest.approx((0.04, 0.027, 0.024))
