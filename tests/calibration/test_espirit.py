import numpy as np
import pytest
import torch
from oracles import centred_fft

from kweave import InputError
from kweave.calibration.espirit import espirit
from kweave.calibration.region import calibration_region
from kweave.operators import Coils
from kweave.phantoms.physics import birdcage
from kweave.phantoms.shepp_logan import shepp_logan
from kweave.sampling import Pattern
from kweave.sampling.masks import full
from kweave.sampling.trajectories import radial


def agreement(found, expected):
    """1 where two sets of unit-norm maps differ only by a phase."""
    return (found.conj() * expected).sum(0).abs()


@pytest.mark.parametrize(
    "pattern", [full((45, 52)), radial((45, 52), acceleration=2), full((17, 22, 19))], ids=str
)
def test_finds_the_true_maps(pattern):
    pattern = pattern.to(torch.device("cpu"), torch.complex64)
    image, maps = shepp_logan(pattern.shape), birdcage(pattern.shape, 4)
    kspace = 1e-18 * (pattern.fourier() @ Coils(maps))(image)
    found = espirit(calibration_region(kspace, pattern, 20), pattern.shape, kernel=5)
    assert agreement(found, maps)[image > 0.05].min() > 0.99


def test_agrees_with_sigpy_on_a_real_brain(data):
    from sigpy.mri.app import EspiritCalib

    kspace = np.load(data / "brain-8ch/cartesian_ksp.npy")[
        :, 115 - 24 : 115 + 24, 90 - 20 : 90 + 20
    ]
    pattern = Pattern((48, 40), torch.from_numpy(kspace[0] != 0))
    region = calibration_region(torch.from_numpy(kspace), pattern, 16)
    expected = torch.from_numpy(EspiritCalib(kspace, calib_width=16, show_pbar=False).run())
    inside = expected.abs().sum(0) > 0
    assert agreement(espirit(region, (48, 40)), expected)[inside].mean() > 0.999


def test_data_without_a_centre_are_refused():
    kspace = torch.from_numpy(centred_fft(np.ones((2, 20, 20)), 2))
    pattern = Pattern((20, 20), (torch.arange(20) % 2 == 0)[:, None].expand(20, 20))
    with pytest.raises(InputError, match="fully sampled centre"):
        espirit(calibration_region(kspace, pattern, 24), (20, 20))
