import numpy as np
import pytest

from kweave.sampling import densities, distances


@pytest.mark.parametrize("ndim", [2, 3])
def test_the_wasserstein_distance_of_two_gaussians_has_a_closed_form(ndim):
    rng, spread, shift = np.random.default_rng(0), np.array([2, 0.5, 1])[:ndim], 0.7
    first, second = (
        rng.normal(size=(50_001, ndim)),
        shift + spread * rng.normal(size=(70_003, ndim)),
    )
    expected = np.sqrt(ndim * shift**2 + np.square(spread - 1).sum())
    assert distances.wasserstein(first, second) == pytest.approx(expected, rel=0.02)
    assert distances.wasserstein(first, first) == 0


def test_a_point_is_as_far_from_a_disc_as_its_rms_radius():
    disc = distances.representatives(densities.polynomial((9, 9), power=0))
    assert distances.wasserstein(np.zeros((3, 2)), disc) == pytest.approx(np.pi / 2**0.5, rel=2e-3)


def test_the_histogram_distance_counts_misplaced_and_outlying_samples():
    first = distances.histogram(np.array([[1, 1], [1, -1], [-1, 1], [9, 9]]), 2)
    assert distances.total_variation(first, np.array([[0, 0], [0.5, 0.5]])) == 0.5


def test_deviation_is_measured_to_edges_and_not_to_vertices():
    path = np.array([[0, 0], [100, 0], [100, 0], [100, 50.0]])
    assert distances.deviation(np.array([[37, 1], [98, 21.0]]), path) == pytest.approx(2)
