"""Full turns in the phase shifts of a meshed grid."""

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from pp_switching.adapters.shifts import surplus_turns


@settings(max_examples=50, deadline=None, derandomize=True)
@given(st.integers(0, 2**32 - 1))
def test_vector_groups_drive_no_flow_however_they_are_written(seed):
    rng = np.random.default_rng(seed)
    start, end = rng.integers(0, 7, (2, 12))
    clock = 30.0 * rng.integers(0, 12, 7)
    degrees = clock[start] - clock[end] + 360 * rng.integers(-2, 3, (2, 12))
    surplus = surplus_turns(start, end, degrees)
    assert not (surplus % 360).any()
    incidence = np.eye(7)[start] - np.eye(7)[end]
    angles = np.linalg.lstsq(incidence, (degrees - surplus).T, rcond=None)[0]
    np.testing.assert_allclose(incidence @ angles, (degrees - surplus).T, atol=1e-8)
