"""The PJM five-bus case over some hours."""

import numpy as np
import pandas as pd
import pytest

OPTIONS = {"max_open": 1, "work_limit": 200}


def five_bus(hours):
    """The net, and its loads by hour."""
    net = pytest.importorskip("pandapower.networks").case5()
    factors = np.random.default_rng(7).uniform(0.5, 1.05, (hours, len(net.load)))
    times = pd.date_range("2030-01-01", periods=hours, freq="h")
    return net, pd.DataFrame(factors * net.load["p_mw"].to_numpy(), times, net.load.index).round(1)


def assert_same(first, second):
    assert first.frames.keys() == second.frames.keys()
    pairs = [(getattr(first, name), getattr(second, name)) for name in ("table", "status", "ranking")]
    for one, other in pairs + [(first.frames[name], second.frames[name]) for name in first.frames]:
        pd.testing.assert_frame_equal(one, other, check_exact=True, check_freq=False)
