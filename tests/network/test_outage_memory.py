import gc
import weakref

import numpy as np
import pytest

from pp_switching.network.factors import LinearNetwork
from pp_switching.network.graph import Graph
from pp_switching.network.outages import OutageScan


def test_a_scanned_factorisation_is_freed_without_the_garbage_collector():
    """A search for splits makes several a second, each with a table of all outages."""
    branches, closed = np.arange(3), np.ones(3, dtype=bool)
    network = LinearNetwork(Graph(3, branches, np.roll(branches, -1)), np.full(3, 100.0), closed)
    factors = network.factors(closed)
    gc.disable()
    try:
        assert OutageScan.of(factors, branches, branches).slopes(factors) == pytest.approx([1 / 3] * 3)
        factorisation = weakref.ref(factors.base)
        del network, factors
        assert factorisation() is None
    finally:
        gc.enable()
