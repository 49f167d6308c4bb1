"""The cache of transfers, and the short cut to some of their columns, against a fresh factorisation."""

import math

import numpy as np
import pytest
from oracle import random_case

from pp_switching.network import factorisation, factors
from pp_switching.network.factors import LinearNetwork
from pp_switching.network.graph import Graph

BUSES = 14


@pytest.mark.parametrize("couplers", [(), (1, 4)], ids=["lines", "couplers"])
@pytest.mark.parametrize("capacity", [3, 7, 100])
def test_transfers_equal_those_of_a_fresh_factorisation(capacity, couplers, monkeypatch):
    case, random = random_case(0, ("negative", "islands"), BUSES, 8), np.random.default_rng(capacity)
    starts, ends, susceptance = np.array([(br.start, br.end, br.susceptance) for br in case.branches]).T
    graph, count = Graph(len(case.demand), starts.astype(int), ends.astype(int)), len(starts)
    susceptance[list(couplers)] = math.inf
    topologies = [own for own in case.topologies(max_open=2) if not set(own) & set(couplers)]
    statuses = [~np.isin(np.arange(count), topologies[at]) for at in random.choice(len(topologies), 12)]
    fresh = [LinearNetwork(graph, susceptance, closed).factors(closed).base for closed in statuses]
    fresh = [base.between(base.starts, base.ends) for base in fresh]

    monkeypatch.setattr(factors, "_LARGE", 0)
    sizes = {"_CACHED_NUMBERS": 0, "_FEWEST_CACHED": capacity, "_SOLVED_AT_ONCE": 0, "_FEWEST_AT_ONCE": 2}
    for name, value in sizes.items():
        monkeypatch.setattr(factorisation, name, value)
    network = LinearNetwork(graph, susceptance, statuses[0])
    for closed, expected in zip(statuses, fresh, strict=True):
        own = network.factors(closed)
        for size in (0, 2, 5, 30):
            branches, unknowns = random.choice(count, size), random.choice(own.base.size, 4)
            np.testing.assert_allclose(own.transfers(branches), expected[branches], atol=1e-10)
            np.testing.assert_allclose(
                own.transfers_at(branches, unknowns), expected[branches][:, unknowns], atol=1e-10
            )
        np.testing.assert_allclose(
            own.updated(own.base.between(own.base.starts, own.base.ends)), expected, atol=1e-10
        )
