import numpy as np
import pytest
from oracles import randn

from kweave.calibration.whitening import whitening


@pytest.mark.parametrize("scale", [1e-25, 1, 1e25])
def test_whitened_noise_is_white_and_as_strong(scale):
    noise = randn(5, 5) @ randn(5, 301)
    white = (whitening(scale * noise) @ noise).numpy()
    power = float(noise.abs().square().sum()) / 5
    assert np.allclose(white @ white.conj().T / power, np.eye(5))


def test_noise_that_tells_too_little():
    assert whitening(randn(5, 8)) is None
    assert whitening(randn(5, 4) @ randn(4, 100)) is None
    assert whitening(0 * randn(5, 100)) is None
