"""The fast graph and power-flow code against plain formulas."""

import itertools
import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from oracle import Branch, Case, random_case
from scanned import flows_after, scan_of

from pp_switching.core.limits import Ratings
from pp_switching.network import factorisation
from pp_switching.network import factors as factors_module
from pp_switching.network.detours import Detours, longest_simple_path
from pp_switching.network.factorisation import SingularNetworkError
from pp_switching.network.factors import LinearNetwork
from pp_switching.network.graph import Graph

SEEDS = st.integers(0, 10**6)


def graph_of(case):
    ends = np.array([(branch.start, branch.end) for branch in case.branches], dtype=int).reshape(-1, 2)
    return Graph(len(case.demand), *ends.T)


def multigraph(random, nodes=6, most=11):
    """With self-loops, parallel branches and lone nodes."""
    ends = random.integers(nodes, size=(random.integers(most + 1), 2)).tolist()
    case = Case((0.0,) * nodes, tuple(Branch(*pair) for pair in ends), ())
    return case, graph_of(case), random.random(len(ends)) < 0.9


def simple_paths(case, start, end, without, seen=()):
    """Each as a list of (branch, 0 if it is walked from its start)."""
    if start == end:
        yield []
        return
    for index, branch in enumerate(case.branches):
        for side, (here, there) in enumerate([(branch.start, branch.end), (branch.end, branch.start)]):
            if here == start and there != start and there not in seen and index not in without:
                for rest in simple_paths(case, there, end, without, (*seen, start)):
                    yield [(index, side), *rest]


@settings(max_examples=100)
@given(SEEDS)
def test_islands_bridges_and_pairs_that_cut(seed):
    case, graph, closed = multigraph(np.random.default_rng(seed))
    opened = set(np.flatnonzero(~closed).tolist())
    whole = case.islands(opened)
    assert graph.islands(closed).tolist() == np.unique(whole, return_inverse=True)[1].tolist()
    bridges = [case.islands(opened | {k}) != whole for k in range(len(closed))]
    assert graph.bridges(closed).tolist() == bridges
    classes = graph.cut_classes(closed)
    meshed = [k for k in np.flatnonzero(closed).tolist() if not bridges[k]]
    for one, other in itertools.combinations(meshed, 2):
        assert (classes[one] == classes[other]) == (case.islands(opened | {one, other}) != whole)


def test_hops_count_the_branches_in_between():
    chain = Graph(6, np.array([1, 1, 3, 4]), np.array([0, 2, 2, 5]))
    assert chain.hops_from(np.array([0])).tolist() == [0, 1, 2, math.inf]
    assert chain.hops_from(np.array([0, 3, 5])).tolist() == [0, 1, 0, 0]


@settings(max_examples=100)
@given(SEEDS)
def test_no_detour_is_longer_than_the_longest_simple_path(seed):
    random = np.random.default_rng(seed)
    case, graph, usable = multigraph(random)
    length = random.choice([0.0, 0.5, 1.0, 2.25, 7.0], len(usable))
    longest = longest_simple_path(graph, usable, length)
    assert longest.dtype == float
    for index in np.flatnonzero(usable).tolist():
        branch, without = case.branches[index], {index, *np.flatnonzero(~usable).tolist()}
        for path in simple_paths(case, branch.start, branch.end, without):
            assert sum(length[k] for k, _ in path) <= longest[index] <= length.sum()


@settings(max_examples=100)
@given(SEEDS, st.integers(0, 3))
def test_the_worst_detour_equals_brute_force(seed, removals):
    random = np.random.default_rng(seed)
    case, graph, usable = multigraph(random, nodes=5)
    removable, length = usable & (random.random(len(usable)) < 0.8), random.uniform(0, 5, (2, len(usable)))
    detours, choices = Detours(graph, usable, removable, length), np.flatnonzero(removable).tolist()
    for index in choices:
        ends = case.branches[index].start, case.branches[index].end
        paths = [
            (sum(length[side, k] for k, side in path), {k for k, _ in path})
            for path in simple_paths(case, *ends, {index, *np.flatnonzero(~usable).tolist()})
        ]

        def shortest(removed, otherwise, paths=paths):
            return min((total for total, used in paths if used.isdisjoint(removed)), default=otherwise)

        sets = (s for size in range(removals + 1) for s in itertools.combinations(choices, size))
        worst = max(shortest(removed, 0.0) for removed in sets)
        assert detours.worst(*ends, index, removals, 10**9) == pytest.approx(worst)
        assert detours.worst(*ends, index, removals, 300) in (pytest.approx(worst), math.inf)
        assert detours.through_fixed(*ends) == pytest.approx(shortest(choices, math.inf))


def network_of(case, opened=()):
    susceptance = np.array([branch.susceptance for branch in case.branches])
    return LinearNetwork(graph_of(case), susceptance, closed_but(case, opened))


def closed_but(case, opened):
    return ~np.isin(np.arange(len(case.branches)), opened)


@pytest.mark.parametrize("tight_memory", [False, True])
@pytest.mark.parametrize("seed", range(6))
def test_updated_factors_equal_a_dense_power_flow(seed, tight_memory, monkeypatch):
    if tight_memory:
        monkeypatch.setattr(factors_module, "_MOST_UPDATES", 2)
        monkeypatch.setattr("pp_switching.contingency.dc._SOLVED_NUMBERS", 30)
        monkeypatch.setattr(factorisation, "_CACHED_NUMBERS", 30)
    random = np.random.default_rng(seed)
    case = random_case(seed, ["negative", "parallel", "shift", "vector_group", "islands"], buses=6)
    topologies = list(case.topologies(max_open=3))
    network = network_of(case, topologies[-1])
    shift = np.radians([[branch.shift for branch in case.branches]])
    for choice in random.integers(len(topologies), size=8):
        opened, injection = topologies[choice], random.normal(0, 50, len(case.demand))
        factors = network.factors(closed_but(case, opened))
        flow, angle = case.power_flow(injection, opened)
        fast_flow, fast_angle = factors.power_flow(injection[None], shift)
        np.testing.assert_allclose(fast_flow[0], flow, atol=1e-6)
        np.testing.assert_allclose(fast_angle[0], angle, atol=1e-8)
        outages = np.flatnonzero(factors.closed & ~factors.graph.bridges(factors.closed))
        for lost, scanned in zip(outages.tolist(), flows_after(factors, outages, flow), strict=True):
            np.testing.assert_allclose(scanned, case.power_flow(injection, (*opened, lost))[0], atol=1e-5)
            shares = factors.lodf(np.full(len(flow), lost), np.arange(len(flow)))
            np.testing.assert_allclose(flow + shares * flow[lost], scanned, atol=1e-7)


@pytest.mark.parametrize("seed", range(4))
def test_new_busbars_by_the_old_lu_equal_a_new_one(seed):
    """With an opening too, and through the kept table of the fused grid."""
    random, count = np.random.default_rng(seed), 6
    ends = np.array(np.triu_indices(count, 1))
    susceptance, closed = random.uniform(50, 500, ends.shape[1]), np.arange(ends.shape[1]) != 7
    split, origin = ends.copy(), np.append(np.arange(count), [0, 5])
    split[0, :2], split[1, [4, 8]] = count, count + 1
    graph, injection = Graph(count + 2, *split), random.normal(0, 50, (1, count + 2))
    whole = LinearNetwork(Graph(count, *ends), susceptance, np.ones_like(closed))
    updated = whole.split(graph, origin).factors(closed)
    fresh = LinearNetwork(graph, susceptance, closed).factors(closed)
    assert updated.base.whole is whole.factors(closed).base
    np.testing.assert_allclose(updated.angles(injection), fresh.angles(injection), atol=1e-12)
    flow, every = fresh.power_flow(injection, np.zeros((1, len(closed))))[0][0], np.arange(len(closed))
    np.testing.assert_allclose(updated.ptdf(every), fresh.ptdf(every), atol=1e-12)
    outages = np.flatnonzero(closed & ~graph.bridges(closed))
    worst, _ = scan_of(updated, outages).worst(flow, np.zeros(0), Ratings(1.0 + every), 0.0 * every)
    np.testing.assert_allclose(
        np.abs(worst), np.abs(flows_after(fresh, outages, flow)).max(axis=0), rtol=1e-5
    )


@pytest.mark.parametrize("second", [700.0, 333.3, 1e5 / 7])
def test_reactances_that_cancel_are_noticed_despite_rounding(second):
    loop = (Branch(0, 1, 1000.0), Branch(1, 2, second), Branch(2, 0, -1 / (1 / 1000 + 1 / second)))
    case = Case((0.0,) * 3, (*loop, Branch(0, 1, 450.0)), ())
    with pytest.raises(SingularNetworkError):
        network_of(case, [3])
    network = network_of(case)
    with pytest.raises(SingularNetworkError):
        network.factors(closed_but(case, [3]))
