import numpy as np
import pytest
from scan_files import PLAIN, coil_images, kspace_of, write_fastmri

from kweave.config.composition import compose, plain
from kweave.errors import InputError
from kweave.operators import Grid
from kweave.pipeline.budget import Sizes, peak_values


@pytest.mark.parametrize(
    "overrides",
    [
        "data.shape=[4096,4096,4096]",
        "data=shepp_logan data.shape=[400000,400000] sampling=radial",
        "coils.count=10000000",
        "simulation.refine=4000",
        "sampling=radial sampling.shots=100000000 sampling.samples=100000",
    ],
)
def test_a_simulation_that_cannot_fit_is_refused_with_the_estimate(run, overrides):
    with pytest.raises(InputError, match=r"needs about [\d,.]+ TB of memory, but .* available"):
        run(*overrides.split())


def test_slices_fit_where_the_volume_does_not(tmp_path, run, monkeypatch):
    kspace = np.stack([kspace_of(coil_images(coils=8))] * 12)
    path = write_fastmri(tmp_path / "a.h5", kspace)
    monkeypatch.setenv("KWEAVE_MEMORY_GB", "0.001")
    with pytest.raises(InputError, match=r"12 x 21 x 26 image with 8 coils needs about"):
        run(*PLAIN, f"data.path={path}", "data.axes=zcyx")
    assert run(*PLAIN, f"data.path={path}").image.shape == (8, 12, 21, 26)


@pytest.mark.parametrize(
    ("overrides", "segments", "measured"),
    [("", 0, 476), ("coils.sets=2", 0, 947), ("regularizer=tikhonov", 0, 375), ("", 3, 788)],
)
def test_the_estimate_is_near_the_arrays_that_were_measured(overrides, segments, measured):
    """The megabytes are from the volume of benchmarks/memory.py, less the libraries."""
    sizes = Sizes(Grid.of((112, 112, 80)), 8)
    values = peak_values(plain(compose(overrides.split())), sizes, segments)
    assert 8e-6 * values == pytest.approx(measured, rel=0.2)


def test_a_radial_volume_gets_no_credit_for_slabs(monkeypatch):
    config = plain(compose(["regularizer=tikhonov"]))
    jobs = [Sizes(Grid.of((128, 128, 128)), 8, samples) for samples in (None, 2**20)]
    cartesian, radial = (peak_values(config, sizes) for sizes in jobs)
    monkeypatch.setattr("kweave.pipeline.budget.WHOLE", np.inf)
    assert cartesian < peak_values(config, jobs[0]) and radial == peak_values(config, jobs[1])
