import numpy as np
import pytest

from kweave.errors import InputError
from kweave.motion.navigator import self_navigator


@pytest.mark.parametrize("sign", [1, -1])
def test_breathing_is_found_beside_contrast_heartbeat_and_blind_coils(sign):
    rng, time = np.random.default_rng(0), 0.125 * np.arange(800)
    breath = (1 + 0.2 * np.sin(time / 2.3)) * np.sin(0.8 * time + 0.5 * np.sin(time / 7)) ** 4
    contrast, angles = 1 + 1 / (1 + np.exp((30 - time) / 4)), 1.9416 * np.arange(800)
    z = np.linspace(-1, 1, 15)
    liver = contrast[:, None] / (1 + np.exp((sign * 0.2 * breath[:, None] - z) / 0.15))
    heart = 0.3 * np.outer(np.sin(7.3 * time), np.exp(-((z + 0.7) ** 2) / 0.02))
    profiles = np.stack([liver + heart, liver * (1.5 + z), 1 + 0 * liver, liver / (2 + z)])
    profiles = profiles * (1 + 0.1 * np.cos(angles))[:, None] + rng.normal(0, 0.01, profiles.shape)
    trace, coils = self_navigator(1e-9 * np.fft.fft(profiles + 0.5), 0.125, angles)
    assert np.corrcoef(trace, breath)[0, 1] > 0.96
    assert coils.tolist() == [0, 1, 3]


def test_views_too_far_apart_are_refused():
    with pytest.raises(InputError, match="cannot resolve"):
        self_navigator(np.ones((2, 50, 4), complex), 2.0)
