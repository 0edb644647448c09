"""ISMRMRD and fastMRI files, from the command line to the image."""

import shutil
import subprocess

import h5py
import numpy as np
import pytest
from oracles import relative_error
from scan_files import (
    PLAIN,
    coil_images,
    header,
    kspace_of,
    lines,
    padded,
    readout,
    samples_of,
    spokes,
    write_fastmri,
    write_ismrmrd,
)

from kweave.errors import InputError

IMAGES = coil_images()
KSPACE, SHAPE = kspace_of(IMAGES), IMAGES.shape[1:]
LEAST_SQUARES = ("regularizer=none", "solver=cg", "solver.max_iter=25")


@pytest.fixture
def scan(tmp_path, run):
    def scan(xml, acquisitions, *overrides):
        (path := tmp_path / "scan.h5").unlink(missing_ok=True)
        return run(*PLAIN, f"data.path={write_ismrmrd(path, xml, acquisitions)}", *overrides)

    return scan


def zero_filled(kspace):
    return np.conj(kspace_of(np.conj(kspace)))


@pytest.mark.skipif(not shutil.which("ismrmrd_recon_cartesian_2d"), reason="needs ismrmrd-tools")
@pytest.mark.parametrize("options", ["-C -k", "-O 1", "-a 2 -w 12"])
def test_agrees_with_the_reference_reconstruction(tmp_path, run, options):
    path, noise = tmp_path / "phantom.h5", "0" if "-a" in options else "0.05"
    generate = ["ismrmrd_generate_cartesian_shepp_logan", "-m", "48", "-c", "4", "-n", noise]
    subprocess.run([*generate, *options.split(), "-o", path], check=True, capture_output=True)
    found = run(*PLAIN, f"data.path={path}", "data.frame=merge").image
    subprocess.run(["ismrmrd_recon_cartesian_2d", path], check=True, capture_output=True)
    with h5py.File(path) as file:
        expected = file["dataset/cpp/data"][0, 0, 0]
    unnormalized = np.sqrt(48 * (48 if "-O 1" in options else 96))
    assert relative_error(unnormalized * np.linalg.norm(found, axis=0), expected) < 1e-5


def test_sorts_by_flags_and_says_what_it_left_out(scan):
    junk = np.full((3, 26), 1e3 + 0j)
    roles = ["DUMMYSCAN_DATA", "NAVIGATION_DATA", "PHASECORR_DATA", "NOISE_MEASUREMENT"]
    extra = [readout(junk, 10, [f"IS_{role}"]) for role in roles] + [readout(junk[:, :1], 10)]
    result = scan(header(SHAPE), [*extra, *lines(KSPACE)[::-1]])
    assert relative_error(result.image, IMAGES) < 1e-6
    assert "readouts left out: 2 dummy, 1 navigator, 1 phase correction." in result.notes
    assert result.info["fov"] == pytest.approx((0.042, 0.052))


def test_averages_only_the_lines_that_were_repeated(scan):
    offset = np.zeros_like(KSPACE)
    offset[:, 8:13] = 1
    first, second = lines(KSPACE + offset), lines(KSPACE - offset, range(8, 13), average=1)
    assert relative_error(scan(header(SHAPE), first + second).image, IMAGES) < 1e-6


def test_partial_fourier_lines_are_placed_about_the_stated_centre(scan):
    result = scan(header(SHAPE, centre=4), lines(KSPACE[:, 6:]))
    assert relative_error(result.image, zero_filled(KSPACE * (np.arange(21) >= 6)[:, None])) < 1e-6
    assert result.reference is None


def test_an_oversampled_asymmetric_echo_with_discarded_samples(scan):
    wide = kspace_of(padded(IMAGES, (21, 52)))
    taken = wide[..., 16:].copy()
    taken[..., :2], taken[..., -1] = 1e3, 1e3
    fields = {"center_sample": 10, "discard_pre": 2, "discard_post": 1}
    result = scan(header((21, 52), SHAPE), lines(taken, **fields))
    wide[..., :18], wide[..., -1] = 0, 0
    assert relative_error(result.image, zero_filled(wide)[..., 13:39]) < 1e-6
    assert result.info["fov"] == pytest.approx((0.042, 0.052))


def test_phase_oversampling_is_cropped_and_low_resolution_interpolated(scan):
    wide = kspace_of(padded(IMAGES, (30, 52)))
    result = scan(header((30, 52), SHAPE), lines(wide))
    assert relative_error(result.image, IMAGES) < 1e-6
    assert relative_error(result.reference, IMAGES) < 1e-6
    coarse = scan(header((17, 26), SHAPE, fov=(42, 52)), lines(KSPACE[:, 2:19]))
    expected = np.sqrt(21 / 17) * zero_filled(padded(KSPACE[:, 2:19], SHAPE))
    assert relative_error(coarse.image, expected) < 1e-6


def test_interleaved_slices_and_repetitions(scan):
    places = [0.0, 12.0, 6.0]
    truth = np.array([[coil_images(seed=3 * t + z) for z in range(3)] for t in range(2)])
    acquisitions = [
        line
        for t in range(2)
        for k, place in enumerate(places)
        for line in lines(
            kspace_of(truth[t, int(place // 6)]),
            slice=k,
            repetition=t,
            position=(0, 0, place),
            slice_dir=(0, 0, 1),
        )
    ]
    result = scan(header(SHAPE), acquisitions)
    assert result.info["axes"] == "ctzyx"
    assert result.info["fov"] == pytest.approx((0.018, 0.042, 0.052))
    assert relative_error(result.image, truth.transpose(2, 0, 1, 3, 4)) < 1e-6
    one = scan(header(SHAPE), acquisitions, "data.slice=1", "data.frame=1")
    assert relative_error(one.image, truth[1, 1]) < 1e-6
    merged = scan(header(SHAPE), acquisitions, "data.slice=2", "data.frame=merge")
    assert relative_error(merged.image, truth[:, 2].mean(0)) < 1e-6
    with pytest.raises(InputError, match="only 5 of its 3 slices x 2 frames"):
        scan(header(SHAPE), acquisitions[:-21])


def test_a_volume(scan):
    images = coil_images((5, 9, 12), 2)
    kspace = kspace_of(images, 3)
    acquisitions = [line for z in range(5) for line in lines(kspace[:, z], kspace_encode_step_2=z)]
    assert relative_error(scan(header((5, 9, 12)), acquisitions).image, images) < 1e-6


@pytest.mark.parametrize("xml", [None, "<ismrmrdHeader><encoding/></ismrmrdHeader>"])
def test_an_incomplete_header(scan, xml):
    result = scan(xml, lines(KSPACE, center_sample=0))
    assert relative_error(result.image, IMAGES) < 1e-6
    assert "the header gives no matrix" in " ".join(result.notes)


@pytest.mark.parametrize("separate", [False, True])
def test_calibration_lines(scan, separate):
    images = coil_images((32, 30), 4)
    kspace, flags = kspace_of(padded(images, (32, 60))), ["IS_PARALLEL_CALIBRATION"]
    if separate:  # of another contrast and resolution, and counted from 0
        calibration = lines(5j * kspace[:, 8:24, 14:46], flags=flags)
    else:
        calibration = lines(kspace, range(9, 24, 2), flags=flags)
    acquisitions = calibration + lines(kspace, range(0, 32, 2))
    result = scan(header((32, 60), (32, 30)), acquisitions, "coils=espirit", *LEAST_SQUARES)
    assert relative_error(np.abs(result.image), np.linalg.norm(images, axis=0)) < 0.03
    assert result.arrays["sampling_mask"].any(1).sum() == (16 if separate else 24)


def test_whitening_lowers_the_error_and_keeps_the_units(scan):
    rng, images = np.random.default_rng(0), coil_images((32, 30), 4)
    mixing = 0.002 * (np.eye(4) + np.outer([9, 6j, 0, 1], [1, 0, 0, 0]))

    def noise(*shape):
        return np.tensordot(mixing, rng.normal(size=(4, *shape, 2)) @ [1, 1j], 1)

    acquisitions = [readout(noise(512), flags=["IS_NOISE_MEASUREMENT"])]
    acquisitions += lines(kspace_of(images) + noise(32, 30))
    errors = [
        relative_error(
            np.abs(scan(header((32, 30)), acquisitions, "coils=auto", *LEAST_SQUARES, key).image),
            np.linalg.norm(images, axis=0),
        )
        for key in ("data.whiten=true", "data.whiten=false")
    ]
    assert errors[0] < 0.02 and errors[0] < 0.5 * errors[1]


@pytest.mark.parametrize(
    ("units", "scale"),
    [
        ("cycles_per_pixel", 1),
        ("radians", 2 * np.pi),
        ("cycles_per_fov", np.array(SHAPE)),
        ("per_meter", 500),
    ],
)
def test_trajectory_columns_are_kx_ky_and_their_units_are_stated(scan, units, scale):
    points = spokes()
    weights = np.linalg.norm(points, axis=-1, keepdims=True)
    columns = np.concatenate([(scale * points)[..., ::-1], weights], -1)
    shots = zip(samples_of(IMAGES, points).swapaxes(0, 1), columns, strict=True)
    acquisitions = [readout(values, trajectory=k) for values, k in shots]
    result = scan(header(SHAPE, trajectory="radial"), acquisitions, *LEAST_SQUARES)
    assert relative_error(result.image, IMAGES) < 0.02
    assert result.config["sampling"]["units"] == units
    assert f"assuming sampling.units={units}" in " ".join(result.notes)


def test_frames_with_their_own_spokes(scan):
    truth, acquisitions = [coil_images(seed=t, coils=2) for t in range(2)], []
    for t, count in enumerate((44, 41)):
        points = spokes(count, turn=t / 2)
        shots = zip(samples_of(truth[t], points).swapaxes(0, 1), points, strict=True)
        acquisitions += [readout(y, trajectory=k[:, ::-1], repetition=t) for y, k in shots]
    result = scan(header(SHAPE, trajectory="radial"), acquisitions, *LEAST_SQUARES)
    assert relative_error(result.image, np.stack(truth, 1)) < 0.02


@pytest.mark.parametrize("columns", [2, 3])
def test_a_stack_of_stars(scan, columns):
    images, acquisitions = coil_images((4, 13, 14), 1), []
    for z in range(4):
        points = np.insert(spokes(24, 29), 0, (z - 2) / 4, -1)
        for y, k in zip(samples_of(images, points).swapaxes(0, 1), points, strict=True):
            acquisitions.append(readout(y, 0, (), k[:, ::-1][:, :columns], kspace_encode_step_2=z))
    result = scan(header((4, 13, 14), trajectory="radial"), acquisitions, *LEAST_SQUARES)
    assert relative_error(result.image, images[0]) < 0.05


def test_a_bipolar_echo_is_flipped(scan):
    second = lines(KSPACE[..., ::-1], contrast=1, flags=["IS_REVERSE"])
    result = scan(header(SHAPE), lines(KSPACE) + second)
    assert relative_error(result.image, np.stack([IMAGES, IMAGES], 1)) < 1e-6


def test_refusals(scan):
    plain, nan = lines(KSPACE), lines(KSPACE * np.nan, [3])
    zigzag = plain[::2] + lines(KSPACE, range(1, 21, 2), flags=["IS_REVERSE"])
    bands = "<multiband><multiband_factor>2</multiband_factor></multiband>"
    for xml, acquisitions, message in [
        (header(SHAPE, trajectory="epi"), plain, "is EPI"),
        (header(SHAPE), zigzag, "is EPI"),
        (header(SHAPE, extra=f"<parallelImaging>{bands}</parallelImaging>"), plain, "multi-slice"),
        (header(SHAPE, trajectory="spiral"), plain, "not where they lie"),
        (header(SHAPE), plain + nan, "readout 21 of scan.h5 holds 78 NaN"),
        (header(SHAPE), plain + lines(KSPACE[:2], [3]), "2 or 3 channels"),
        (header((10, 26)), plain, "span 21 lines, but its header allows 10"),
        (header(SHAPE, centre=500), plain, "centre of k-space at line 500"),
        (header((60000, 60000), centre=10), plain, r"needs about [\d,.]+ [GT]B"),
        (header(SHAPE), lines(KSPACE, flags=["IS_NOISE_MEASUREMENT"]), "only 21 noise"),
        ("<ismrmrdHeader><enc", plain, "damaged"),
    ]:
        with pytest.raises(InputError, match=message):
            scan(xml, acquisitions)


def test_one_of_several_groups(tmp_path, run):
    path = write_ismrmrd(tmp_path / "two.mrd", header(SHAPE), lines(KSPACE), "first")
    write_ismrmrd(path, header(SHAPE), lines(2 * KSPACE), "second")
    with pytest.raises(InputError, match=r"first, second\. Choose with data\.key"):
        run(*PLAIN, f"data.path={path}")
    result = run(*PLAIN, f"data.path={path}", "data.key=second")
    assert relative_error(result.image, 2 * IMAGES) < 1e-6


@pytest.mark.parametrize("coils", [1, 3])
def test_fastmri_is_cropped_and_its_padded_columns_count_as_full(tmp_path, run, coils):
    images = np.array([padded(coil_images((20, 22), coils, z), (40, 28)) for z in range(3)])
    kspace = kspace_of(images)
    kspace[..., :2] = kspace[..., -2:] = 0
    path = write_fastmri(tmp_path / "knee.h5", kspace.squeeze(), (20, 22))
    result = run(*PLAIN, f"data.path={path}")
    expected = zero_filled(kspace)[..., 10:30, 3:25].swapaxes(0, 1).squeeze()
    assert relative_error(result.image, expected) < 1e-6
    assert result.metrics["nrmse"] < 1e-6
    assert result.info["fov"] == pytest.approx((0.015, 0.04, 0.044))

    columns = np.arange(28) % 3 > 0
    for mask in (columns, np.tile(columns, (40, 1))):
        np.save(tmp_path / "mask.npy", mask)
        masked = run(
            *PLAIN, f"data.path={path}", "sampling=mask", f"sampling.path={tmp_path}/mask.npy"
        )
        aliased = zero_filled(kspace * columns)[..., 10:30, 3:25].swapaxes(0, 1).squeeze()
        assert relative_error(masked.image, aliased) < 1e-6
        assert relative_error(masked.reference, expected) < 1e-6


def test_real_files(data, run):
    folder = data / "ismrmrd"
    grappa = run(*PLAIN, f"data.path={folder}/grappa2_1rep.h5")
    assert grappa.arrays["sampling_mask"].any(1).sum() == 128 + 14
    spiral = run(*PLAIN, f"data.path={folder}/signals_spiralout_clean_slc90.h5")
    head = np.abs(spiral.image) > 0.3 * np.abs(spiral.image[90:130, 90:130]).mean()
    assert head.shape == (220, 220) and head[:, 110].sum() > 1.1 * head[110].sum()
    with pytest.raises(InputError, match="no raw data"):
        run(*PLAIN, f"data.path={folder}/b0mapping.h5")
