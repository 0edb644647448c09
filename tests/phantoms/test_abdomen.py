import numpy as np
import pytest
import torch

from kweave.kinetics import dual_input
from kweave.phantoms.abdomen import AORTA, LIVER, PORTAL, STILL, abdomen
from kweave.phantoms.breathing import Pose, breathing_series, breathing_trace


@pytest.fixture(scope="module")
def subject():
    return abdomen((0.2, 0.512), duration=60, arrival=10)


def test_the_liver_sinks_by_two_centimetres_along_a_still_wall(subject):
    out, inhaled = (subject.layers((100, 256), Pose(depth)) for depth in (0, 1))
    tops = [int((layers[LIVER].amax(1) > 0.5).nonzero()[0]) for layers in (out, inhaled)]
    assert 2 * (tops[1] - tops[0]) == pytest.approx(20, abs=2)
    assert out[STILL, :, :48].any() and torch.equal(out[:, :, :48], inhaled[:, :, :48])


def test_breathing_in_and_out_take_different_paths(subject):
    inward, outward = (subject.layers((50, 128), Pose(0.5, heading)) for heading in (1, -1))
    assert (inward - outward).abs().max() > 0.3


def test_the_bolus_reaches_the_aorta_then_the_portal_vein_then_the_liver(subject):
    curves = subject.curves(torch.arange(60.0, dtype=torch.float64))
    assert curves[AORTA].argmax() < curves[PORTAL].argmax() < curves[LIVER].argmax()
    assert torch.equal(curves[:, 0], curves[:, 9]) and curves[STILL].std() == 0


def test_the_plane_is_a_cut_through_the_volume(subject):
    volume = abdomen((0.2, 0.02, 0.512), 60, 10).layers((50, 5, 128), Pose(0.7, 1))
    assert torch.allclose(volume[:, :, 2], subject.layers((50, 128), Pose(0.7, 1)), atol=1e-3)


def test_breaths_differ_only_if_irregular():
    times = np.arange(0, 80, 0.05)
    steady, _ = breathing_trace(times, np.random.default_rng(0), 4, 0)
    depth, heading = breathing_trace(times, np.random.default_rng(0), 4, 0.2)
    assert steady[80:] == pytest.approx(steady[:-80], abs=1e-9)
    assert depth[:-1][np.diff(heading) < 0].std() > 0.1


def test_a_series_can_be_made_to_breathe():
    series = torch.zeros(2, 41, 31)
    series[:, 20, 15] = torch.tensor([1.0, 3.0])
    subject = breathing_series(series, 10, (0.41, 0.31), 0.02)
    assert subject.layers((41, 31), Pose(1))[0, :, 15].argmax() == 22
    assert subject.curves(torch.tensor([2.5, 5.0])).tolist() == [[1, 0.5], [0, 0.5]]


@pytest.fixture(scope="module")
def textured():
    return abdomen((0.2, 0.512), duration=60, arrival=10, seed=3, texture=True)


def test_each_voxel_of_an_uneven_liver_follows_its_own_parameters(textured):
    shape, pose, exam = (50, 128), Pose(0.6, 1), textured.exam
    times = torch.linspace(0, 60, 37, dtype=torch.float64)
    liver = textured.tissues(shape, pose)[LIVER] == 1
    rates = {name: values[liver] for name, values in textured.maps(shape, pose).items()}
    signal = textured.layers(shape, pose)[:, liver].T.double() @ textured.curves(times)
    found = exam.sequence.concentration(signal, 0.8, exam.sequence.m0(signal[:, :1], 0.8))
    expected = dual_input(times, exam.aif, exam.portal, **(exam.truth | rates))
    assert (found - expected).abs().max() < 1e-3 * expected.max()
    assert rates["k1a"].log().std() > 0.2 and signal[:, 0].log().std() > 0.07


def test_texture_belongs_to_the_seed_and_not_to_the_grid(textured):
    coarse, fine = (textured.layers(shape, Pose(0))[LIVER] for shape in ((50, 128), (150, 384)))
    liver = textured.tissues((50, 128), Pose(0))[LIVER] == 1
    means = torch.nn.functional.avg_pool2d(fine[None], 3, padding=1)[0]
    assert (coarse - means)[liver].std() < 0.25 * coarse[liver].std()
    other = abdomen((0.2, 0.512), 60, 10, seed=4, texture=True)
    maps = [subject.maps((50, 128), Pose(0))["k1a"].flatten() for subject in (textured, other)]
    assert abs(np.corrcoef(maps)[0, 1]) < 0.3
