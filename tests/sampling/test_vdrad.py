import math

import numpy as np
import pytest

from kweave.errors import InputError
from kweave.operators.grid import Grid
from kweave.sampling.vdrad import vdrad, vdrad_order
from kweave.sampling.views import Views, line_series


@pytest.mark.parametrize("acceleration", [1, 3, 7.6, 22.8])
def test_frames_have_their_share_and_together_cover_the_plane(acceleration):
    grid = Grid((math.ceil(5 * acceleration), 45, 38, 3), "tzyx")
    pattern = vdrad(grid, np.random.default_rng(0), acceleration=acceleration, calibration=4)
    visits = pattern.mask[..., 0].sum(0)
    assert pattern.acceleration == pytest.approx(acceleration, rel=0.08)
    assert visits.min() >= 1 and pattern.mask[:, 20:24, 17:21].all()


def test_spokes_run_outward_and_turn_by_the_golden_angle():
    order = vdrad_order((91, 80), 6, np.random.default_rng(0), 8, 0, 4.0, twist=0)
    z, y = np.unravel_index(order.reshape(-1, order.shape[-1]), (91, 80))
    place = (z - 45) / 91 + 1j * (y - 40) / 80
    assert (np.diff(np.abs(place)) > -1e-9).all()
    inside = place[:, 5:-6]  # the corners bend the last rings
    assert np.abs(np.angle(inside / inside[:, -1:])).mean() < 0.1
    assert np.degrees(np.angle(inside[1:] / inside[:-1])).mean() == pytest.approx(-137.5, abs=1)


@pytest.mark.parametrize("shape", [(5, 21, 18), (5, 61)])
def test_a_series_of_lines_starts_each_spoke_at_the_centre(shape):
    rng = np.random.default_rng(0)
    views, _ = Views.of(line_series(shape, rng, acceleration=4, calibration=2, order="vdrad"))
    rings = round(math.sqrt(math.prod(shape[1:]) / 4))
    radii = views.plane.norm(dim=-1).reshape(-1, rings)
    assert radii[:, 0].max() < 0.7 and radii[:, -1].min() > 1


def test_a_centre_that_leaves_no_samples_is_refused():
    with pytest.raises(InputError, match="Lower sampling"):
        vdrad(Grid((20, 20), "yx"), np.random.default_rng(0), acceleration=8, calibration=12)
