import math

import numpy as np
import pytest
import torch

from kweave.sampling.pattern import Pattern
from kweave.sampling.trajectories import radial, stack
from kweave.sampling.views import Views, line_series, stars


@pytest.mark.parametrize(("angle", "expected"), [(None, 111.2461), (137.5, 137.5)])
def test_stars_turn_by_their_angle(angle, expected):
    y, x = stars((8, 10), shots=2, angle=angle).trajectory[1, -1]
    assert math.degrees(math.atan2(y, x)) == pytest.approx(expected, abs=1e-3)


def test_a_stack_is_found_in_either_order_of_its_shots():
    plane = stars((6, 7), shots=5).trajectory
    for shots in (stars((3, 6, 7), shots=5).trajectory, stack(plane, 3)):
        views, order = Views.of(Pattern((3, 6, 7), trajectory=shots))
        assert torch.equal(views.plane, plane) and len(views.heights) == 3
        assert torch.allclose(views.pattern().trajectory, shots[order])


def test_other_trajectories_have_a_view_for_each_shot():
    views, _ = Views.of(radial((6, 6, 6), shots=12))
    assert len(views) == 12 and views.heights is None


def test_each_pass_of_lines_has_a_tenth_of_them_and_the_centre():
    views, _ = Views.of(line_series((100, 256), np.random.default_rng(0)))
    passes = [set(p.tolist()) for p in (views.plane * 128 / math.pi).round().reshape(20, 26)]
    assert views.are_lines and len(views.heights) == 100
    assert all(len(lines) == 26 and lines >= set(range(-4, 4)) for lines in passes)
    assert passes[0] != passes[1]
