import numpy as np
import pytest

from kweave.motion.registration import correlation, match_patches, optical_flow, relative


def texture(*positions):
    """A smooth pattern that is known between the pixels too."""
    rng = np.random.default_rng(1)
    waves, phases = rng.normal(0, 0.35, (25, len(positions))), rng.uniform(0, 7, 25)
    return 8 + np.cos(np.stack(positions, -1) @ waves.T + phases).sum(-1)


def test_patches_find_a_sliding_shift():
    y, x = np.indices((41, 50))
    found = match_patches(texture(y + np.where(x < 25, 4, -2), x), texture(y, x), patch=7, reach=6)
    assert (found[0, 8:-8, :20] == 4).all() and (found[0, 8:-8, 30:] == -2).all()
    assert not found[1].any()


@pytest.mark.parametrize("shift", [(2.4, -0.7), (1.3, -0.4, 0.6)])
def test_flow_finds_fractions_of_a_pixel_despite_enhancement(shift):
    grid = np.indices((41, 50) if len(shift) == 2 else (17, 18, 19))
    target = texture(*(axis + step for axis, step in zip(grid, shift, strict=True)))
    found = optical_flow(target, 1.8 * texture(*grid) + 3)
    assert np.median(found.reshape(len(shift), -1), 1) == pytest.approx(shift, abs=0.15)


def test_correlation_tells_a_match_from_none():
    y, x = np.indices((41, 50))
    assert correlation(texture(y, x), texture(y, x) + 1, 7).min() > 0.999
    assert correlation(texture(y, x), texture(y + 17, x), 7).mean() < 0.5


def test_fields_against_a_reference_compose():
    y = np.indices((41, 9))[0] - 20.0
    found = relative(np.stack([0.1 * y, 0 * y]), np.stack([0.25 * y, 0 * y]))
    assert found[0] == pytest.approx((1.1 / 1.25 - 1) * y, abs=1e-4)
