from itertools import permutations

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from kweave.sampling import curves, densities
from kweave.sampling.tours import shortest_tour


def closed_length(points):
    return np.linalg.norm(points - np.roll(points, 1, 0), axis=1).sum()


def radial_error(points, power):
    """The largest gap between the samples' radial distribution and that of (1 − r)^power."""
    from scipy.stats import beta, kstest

    radius = np.linalg.norm(points, axis=-1).ravel() / np.pi
    return kstest(radius, beta(points.shape[-1], power + 1).cdf).statistic


@given(seed=st.integers(0, 999), count=st.integers(1, 60), grid=st.sampled_from([2, 1000]))
def test_a_tour_visits_each_city_once_even_if_they_coincide(seed, count, grid):
    order = shortest_tour(np.random.default_rng(seed).integers(0, grid, (count, 3)))
    assert order[0] == 0
    assert sorted(order) == list(range(count))


def test_small_tours_are_the_shortest():
    for cities in np.random.default_rng(0).random((4, 7, 2)):
        best = min(closed_length(cities[[0, *order]]) for order in permutations(range(1, 7)))
        assert closed_length(cities[shortest_tour(cities)]) == pytest.approx(best)


def test_a_large_tour_is_near_the_known_optimum_of_a_lattice():
    cities = np.random.default_rng(0).permutation(np.argwhere(np.ones((50, 41))))
    assert closed_length(cities[shortest_tour(cities)]) < 1.02 * len(cities)


@pytest.mark.parametrize("shape", [(33, 48), (9, 12, 15)])
def test_a_tour_follows_its_density_in_equal_shots(shape):
    density = densities.polynomial(shape, power=1.5)
    paths = curves.tour(density, np.random.default_rng(0), 5000, shots=3)
    lengths = [curves.arc_length(path)[-1] for path in paths]
    assert lengths == pytest.approx([lengths[0]] * 3)
    assert not paths[0][0].any()
    assert radial_error(curves.traverse(paths, 0.01), 1.5) < 0.03


@pytest.mark.parametrize(("shape", "acceleration"), [((129, 96), 3), ((24, 31, 20), 4)])
def test_cities_are_chosen_for_an_acceleration(shape, acceleration):
    density = densities.polynomial(shape, power=1)
    cities = curves.cities_for(shape, density, acceleration)
    (path,) = curves.tour(density, np.random.default_rng(0), cities)
    cells = curves.arc_length(path)[-1] / (2 * np.pi) * max(shape)
    assert np.prod(shape) / cells == pytest.approx(acceleration, rel=0.08)


@pytest.mark.parametrize("power", [0, 1, 3])
def test_a_spiral_follows_its_radial_density(power):
    density = densities.polynomial((255, 200), power=power)
    spiral = curves.spiral((255, 200), density, acceleration=2, shots=3, samples=None)
    assert radial_error(spiral.trajectory.numpy(), power) < 0.015
    assert spiral.acceleration == pytest.approx(1, rel=0.02)  # two samples for each cell


def test_a_rosette_lies_on_its_formula_at_constant_speed():
    points = curves.rosette((33, 48), shots=1, samples=2001, petals=1, ratio=0.5).trajectory[0]
    k = (points[:, 0] + 1j * points[:, 1]).numpy()
    np.testing.assert_allclose(np.abs(k), np.pi * np.sin(np.angle(k) / 0.5), atol=0.01)
    assert np.ptp(np.abs(np.diff(k))) < 1e-4 * np.abs(np.diff(k)).mean()


def test_a_3d_rosette_has_a_plane_at_each_height():
    points = curves.rosette((5, 8, 9), shots=2, samples=11).trajectory.numpy()
    heights = np.repeat(np.arange(-2, 3) * 2 * np.pi / 5, 2)
    np.testing.assert_allclose(points[..., 0], np.tile(heights[:, None], 11))
