import gc
import weakref

import numpy as np
import pytest

from pp_switching.contingency.dc import Scan
from pp_switching.contingency.losses import Contingencies
from pp_switching.core.grid import Grid
from pp_switching.core.limits import Contingency, Ratings
from pp_switching.network.factors import LinearNetwork


def test_a_scanned_factorisation_is_freed_without_the_garbage_collector():
    """A search for taps makes several a second, each with a table of all outages."""
    branches, closed = np.arange(3), np.ones(3, dtype=bool)
    grid = Grid.of_branches(3, branches, np.roll(branches, -1), np.full(3, 100.0), closed)
    contingencies = Contingencies.of([Contingency((), (branch,)) for branch in range(3)], grid)
    network = LinearNetwork(contingencies.graph, grid.susceptance, closed)
    scan = Scan(contingencies, 0, network.factors(closed))
    gc.disable()
    try:
        worst, _ = scan.worst(np.array([2.0, -1.0, -1.0]), np.zeros(0), Ratings(np.ones(3)), np.zeros(3))
        assert worst == pytest.approx([3, -3, -3])
        factorisation = weakref.ref(network.factors(closed).base)
        del network, scan
        assert factorisation() is None
    finally:
        gc.enable()
