import numpy as np
import pytest
import torch
from oracles import randn, relative_error
from skimage.data import shepp_logan_phantom

from kweave.phantoms.brain import brain, brain_labels
from kweave.phantoms.geometry import resample
from kweave.phantoms.physics import add_noise, birdcage
from kweave.phantoms.shepp_logan import shepp_logan
from kweave.phantoms.tissues import Tissue, spin_echo


def test_shepp_logan_matches_scikit_image():
    differs = np.abs(shepp_logan((400, 400)).numpy() - shepp_logan_phantom()) > 0.02
    assert differs.mean() < 0.02  # the outlines, half a pixel apart


def test_birdcage_matches_sigpy():
    from sigpy.mri import birdcage_maps

    assert relative_error(birdcage((20, 26), 6), birdcage_maps((6, 20, 26))) < 1e-5


def test_brains_have_every_tissue_and_vary_with_the_seed():
    assert set(brain_labels((200, 180), 0).unique().tolist()) == set(Tissue)
    assert torch.equal(brain((40, 33), 1), brain((40, 33), 1))
    assert relative_error(brain((40, 33), 1), brain((40, 33), 2)) > 0.2


def test_a_slice_is_a_plane_of_the_same_volume():
    same = brain_labels((8, 50, 44), 3)[5] == brain_labels((50, 44), 3, height=0.25)
    assert same.float().mean() > 0.999


def test_contrasts_rank_the_tissues():
    labels = torch.tensor([Tissue.CSF, Tissue.GREY, Tissue.WHITE])
    assert (spin_echo(labels, "t1").diff() > 0).all()
    assert (spin_echo(labels, "t2").diff() < 0).all()


def test_resampling_keeps_the_origin():
    ramp = (torch.arange(21.0) - 10).expand(4, 21)
    assert torch.allclose(resample(ramp, (4, 42))[0, 19:24], torch.tensor([-1, -0.5, 0, 0.5, 1]))


def test_noise_has_the_stated_snr_and_stays_on_the_mask():
    mask = torch.rand(30, 31) < 0.4
    clean = randn(3, 30, 31) * mask
    noisy = add_noise(clean, 20, np.random.default_rng(0), mask)
    assert relative_error(noisy, clean) == pytest.approx(0.1)
    assert not noisy[:, ~mask].any()
