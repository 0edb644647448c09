import numpy as np
import pytest
from skimage.metrics import structural_similarity

from kweave.reporting.metrics import quality


@pytest.mark.parametrize("shape", [(19, 24), (9, 12, 11)])
def test_ssim_is_that_of_scikit_image(shape):
    truth, noise = np.random.default_rng(0).random((2, *shape))
    truth /= truth.max()
    expected = structural_similarity(truth + 0.3 * noise, truth, data_range=1)
    assert quality(truth + 0.3 * noise, truth, len(shape))["ssim"] == pytest.approx(expected)
