"""Short travelling-salesman tours, by Lin and Kernighan's chains of 2-opt moves."""

import math

import numpy as np
from numba import njit
from scipy.spatial import KDTree

from kweave.compiled import cached

_NEIGHBOURS, _DEPTH = 8, 12


def shortest_tour(cities: np.ndarray) -> np.ndarray:
    """Return the order of a short closed tour through (city, axis), which starts at city 0."""
    if len(cities) < 4:
        return np.arange(len(cities))
    cities = np.ascontiguousarray(cities, float)
    nearest = KDTree(cities).query(cities, min(_NEIGHBOURS + 1, len(cities)))[1]
    tour = _nearest_neighbour(cities, nearest)
    _improve(cities, nearest, tour)
    return np.roll(tour, -int(tour.argmin()))


@njit(inline="always")
def _distance(cities: np.ndarray, a: int, b: int) -> float:
    total = 0.0
    for axis in range(cities.shape[1]):
        total += (cities[a, axis] - cities[b, axis]) ** 2
    return math.sqrt(total)


@cached()
def _nearest_neighbour(cities: np.ndarray, nearest: np.ndarray) -> np.ndarray:
    """Always go to the nearest city that is left."""
    tour, place = np.arange(len(cities)), np.arange(len(cities))
    for step in range(1, len(tour)):
        here, best = tour[step - 1], -1
        for city in nearest[here]:
            if place[city] >= step:
                best = city
                break
        if best < 0:
            least = math.inf
            for city in tour[step:]:
                if _distance(cities, here, city) < least:
                    best, least = city, _distance(cities, here, city)
        _swap(tour, place, step, place[best])
    return tour


@cached()
def _improve(cities: np.ndarray, nearest: np.ndarray, tour: np.ndarray) -> None:
    """Try chains from each city, and again from any whose edges change, until none gains."""
    count = len(tour)
    place = np.empty_like(tour)
    for index in range(count):
        place[tour[index]] = index
    waiting, is_waiting = list(tour), np.ones(count, np.bool_)
    moves = np.empty((_DEPTH, 5), np.int64)
    while waiting:
        base = waiting.pop()
        is_waiting[base] = False
        for attempt in range(2 * nearest.shape[1]):
            loose = tour[(place[base] + 1 - 2 * (attempt % 2)) % count]
            first = nearest[loose, attempt // 2]
            kept = _chain(cities, nearest, tour, place, base, loose, first, moves)
            for move in moves[:kept]:
                for city in (base, move[2], move[3], move[4]):
                    if not is_waiting[city]:
                        is_waiting[city] = True
                        waiting.append(city)
            if kept:
                break


@cached()
def _chain(
    cities: np.ndarray,
    nearest: np.ndarray,
    tour: np.ndarray,
    place: np.ndarray,
    base: int,
    loose: int,
    first: int,
    moves: np.ndarray,
) -> int:
    """Cut the edge from `base` to `loose`, and keep joining the loose end to a near city.

    Each join frees a neighbour of that city, which is the next loose end. The moves up to the
    shortest closed tour are kept, and their number is returned.
    """
    count, gain = len(tour), _distance(cities, base, loose)
    depth, kept, best_gain = 0, 0, 1e-9 * gain
    while depth < len(moves):
        way = 1 if tour[(place[base] + 1) % count] == loose else -1
        joined, freed, best = -1, -1, -math.inf
        for city in nearest[loose]:
            added = _distance(cities, loose, city)
            if added >= gain:
                break
            partner = tour[(place[city] - way) % count]
            allowed = city != base and city != loose and partner != loose
            allowed &= depth > 0 or city == first
            for move in moves[:depth]:
                allowed &= city != move[3] and partner != move[3]
            if allowed and _distance(cities, city, partner) - added > best:
                joined, freed, best = city, partner, _distance(cities, city, partner) - added
        if joined < 0:
            break
        start, end = (place[loose], place[freed]) if way > 0 else (place[freed], place[loose])
        _reverse(tour, place, start, end)
        for column, value in enumerate((start, end, loose, joined, freed)):
            moves[depth, column] = value
        depth, gain, loose = depth + 1, gain + best, freed
        if gain - _distance(cities, loose, base) > best_gain:
            kept, best_gain = depth, gain - _distance(cities, loose, base)
    for undone in range(depth - 1, kept - 1, -1):
        _reverse(tour, place, moves[undone, 0], moves[undone, 1])
    return kept


@cached()
def _reverse(tour: np.ndarray, place: np.ndarray, start: int, end: int) -> None:
    """Reverse a stretch of the tour, or the rest if that is shorter: the cycle is the same."""
    count = len(tour)
    length = (end - start) % count + 1
    if 2 * length > count:
        start, end, length = (end + 1) % count, (start - 1) % count, count - length
    for _ in range(length // 2):
        _swap(tour, place, start, end)
        start = start + 1 if start + 1 < count else 0
        end = end - 1 if end > 0 else count - 1


@njit(inline="always")
def _swap(tour: np.ndarray, place: np.ndarray, i: int, j: int) -> None:
    a, b = tour[i], tour[j]
    tour[i], tour[j], place[a], place[b] = b, a, j, i
