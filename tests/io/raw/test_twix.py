import numpy as np
import pytest
import twixtools
from oracles import relative_error
from scan_files import (
    PLAIN,
    coil_images,
    kspace_of,
    padded,
    samples_of,
    twix_block,
    twix_lines,
    twix_measurement,
    write_pulseq,
    write_twix,
)

from kweave.errors import InputError

IMAGES = coil_images()
SHAPE, WIDE = IMAGES.shape[1:], kspace_of(padded(IMAGES, (21, 52)))


def test_the_real_scan_matches_the_library(data, run):
    path = data / "twix" / "gre.dat"
    blocks = twixtools.read_twix(str(path), verbose=False)[-1]["mdb"]
    kspace = np.stack([block.data for block in blocks], 1)
    expected = np.conj(kspace_of(np.conj(kspace)))[..., 80:240]
    result = run(*PLAIN, f"data.path={path}")
    assert relative_error(result.image, expected) < 1e-6
    assert result.info["fov"] == pytest.approx((0.2, 0.2))
    assert result.info["thickness"] == pytest.approx(0.004)


def test_noise_comes_from_the_adjustment_and_slices_are_sorted(tmp_path, run):
    noise = np.random.default_rng(0).normal(size=(3, 64, 2)) @ [1, 1j]
    adjustment = twix_measurement((8, 8), [twix_block(noise, flags=["NOISEADJSCAN"])])
    blocks = [twix_block(1e3 * noise[:, :52], 10, ["PHASCOR"])]
    for k, place in enumerate((0, 2, 1)):
        blocks += twix_lines((1 + place) * WIDE, Sli=k, position=7.0 * place)
    path = write_twix(tmp_path / "meas.dat", adjustment, twix_measurement(SHAPE, blocks))
    result = run(*PLAIN, f"data.path={path}")
    assert relative_error(result.image, IMAGES[:, None] * np.arange(1, 4)[:, None, None]) < 1e-6
    assert result.info["fov"][0] == pytest.approx(0.021)
    combined = run(*PLAIN, f"data.path={path}", "coils=auto", "data.slice=0")
    assert "whitened with 64 noise samples" in " ".join(combined.notes)


def test_a_volume_with_slice_oversampling(tmp_path, run):
    images = coil_images((4, 9, 10), 2)
    kspace = kspace_of(padded(images, (6, 9, 20)), 3)
    blocks = [block for z in range(6) for block in twix_lines(kspace[:, z], Par=z)]
    settings = {"ucDimension": 4, "lPartitions": 6, "lImagesPerSlab": 4}
    settings = {
        f"sKSpace_{k}": v for k, v in (settings | {"dSliceOversamplingForDialog": 0.5}).items()
    }
    path = write_twix(tmp_path / "meas.dat", twix_measurement((9, 10), blocks, **settings))
    assert relative_error(run(*PLAIN, f"data.path={path}").image, images) < 1e-6


def test_a_pulseq_scan_takes_its_trajectory_from_the_sequence(tmp_path, run):
    images, sequence = coil_images((16, 16), 2), tmp_path / "radial.seq"
    samples = samples_of(images, write_pulseq(sequence, 28, 16, 0.032) * 0.002)
    blocks = [twix_block(shot) for shot in samples.swapaxes(0, 1)]
    path = write_twix(tmp_path / "meas.dat", twix_measurement((16, 16), blocks))
    assert "only the number of samples" in run(*PLAIN, f"data.path={path}").warnings[0]
    solver = ("solver=cg", "regularizer=none", "solver.max_iter=30")
    result = run(
        *PLAIN, f"data.path={path}", "sampling=trajectory", f"sampling.path={sequence}", *solver
    )
    assert relative_error(result.image, images) < 0.1


@pytest.mark.parametrize(
    ("setting", "name"),
    [
        ({"sFastImaging_lEPIFactor": 64}, "is EPI"),
        ({"sKSpace_ucTrajectory": "0x4"}, "is a spiral scan"),
        ({"sSliceAcceleration_lMultiBandFactor": 2}, "simultaneous multi-slice"),
        ({"tSequenceFileName": r'"%SiemensSeq%\csi_se"'}, "spectroscopy"),
    ],
)
def test_refusals_by_name(tmp_path, run, setting, name):
    path = write_twix(tmp_path / "meas.dat", twix_measurement(SHAPE, twix_lines(WIDE), **setting))
    with pytest.raises(InputError, match=name):
        run(*PLAIN, f"data.path={path}")
