from dataclasses import replace

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from kweave.waveforms import Hardware, project
from kweave.waveforms.ramps import with_ramps


@given(
    seed=st.integers(0, 999),
    reach=st.sampled_from([0, 0.01, 3, 900]),
    smax=st.sampled_from([20, 150, 1e5]),
    norm=st.sampled_from(["euclidean", "per_axis"]),
    ends=st.sampled_from(["rest", "free"]),
)
def test_ramps_reach_each_shot_from_rest_within_the_limits(seed, reach, smax, norm, ends):
    hardware = Hardware(smax=smax, norm=norm, ends=ends)
    shots = project(reach * np.random.default_rng(seed).normal(size=(3, 9, 2)), hardware).numpy()
    steps, lead = with_ramps(shots, hardware)
    path = np.pad(steps.cumsum(1), ((0, 0), (1, 0), (0, 0)))
    np.testing.assert_allclose(path[:, lead : lead + 9], shots, atol=1e-9)
    assert replace(hardware, ends="rest").load(path) <= 1 + 1e-9
    assert not steps[:, [0, -1]].any()
