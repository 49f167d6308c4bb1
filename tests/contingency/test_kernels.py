"""The compiled parts of the DC scan, each against its formula in plain NumPy."""

from dataclasses import replace

import numpy as np
import pytest
from scanned import scan_of
from scipy import sparse
from scipy.sparse.linalg import splu

from pp_switching.contingency import kernels, shortlist
from pp_switching.contingency.dc import Scan
from pp_switching.contingency.losses import Contingencies
from pp_switching.core.grid import Grid
from pp_switching.core.limits import Contingency, Ratings
from pp_switching.network import factorisation, factors
from pp_switching.network.graph import Graph
from pp_switching.network.triangular import Triangles, entries_of


@pytest.mark.parametrize(("seed", "count"), [(0, 1), (1, 32), (2, 75)])
def test_the_solves_equal_a_dense_inverse(seed, count):
    """Rows are exchanged, as they are for couplers."""
    random, size = np.random.default_rng(seed), 90
    matrix = sparse.random_array((size, size), density=0.02, rng=random)
    matrix += 3 * sparse.csr_array(np.eye(size)[random.permutation(size)])
    lu, free = splu(matrix.tocsc()), random.random(size) < 0.9
    assert (lu.perm_r != lu.perm_c).any()
    read, sent, unit = (
        random.integers(size, size=(2, 75)),
        random.integers(size, size=(2, count)),
        np.eye(size),
    )
    wanted = np.subtract(*unit[read]) @ np.linalg.inv(matrix.toarray()) @ (np.subtract(*unit[sent]) * free).T
    triangles = Triangles(lu, free)
    np.testing.assert_allclose(triangles.table(read, sent), wanted, atol=1e-12)
    np.testing.assert_allclose(triangles.table(read, sent, transposed=True), wanted.T, atol=1e-12)
    np.testing.assert_allclose(triangles.paired(read[:, :count], sent), wanted.diagonal(), atol=1e-12)


@pytest.mark.parametrize("seed", range(3))
def test_the_worst_contingencies_equal_their_formula(seed):
    random, count, branches = np.random.default_rng(seed), 60, np.arange(5, 105)
    first = np.append(0, np.cumsum(random.integers(1, 4, count)))
    shapes = 110, 110, first[-1], (2, first[-1]), (2, 110), (first[-1], 100)
    flow, b, transfer, left, right, table = (random.normal(size=shape) ** 3 for shape in shapes)
    lost, extra = (sparse.random_array((count, 110), density=0.05, rng=random).tocsr() for _ in range(2))
    extra.data, floor = 400 * extra.data - 200, np.abs(flow) + 100
    worst = floor.copy(), np.zeros(110), np.full(110, -1)
    terms = flow, b, transfer, left, right, entries_of(lost), entries_of(extra)
    kernels.keep_worst(worst, terms, first, np.arange(count), branches, table)
    angle = np.add.reduceat(transfer[:, None] * (table + left.T @ right[:, branches]), first[:-1])
    after = (flow[branches] + b[branches] * angle) * (1 - lost.toarray()[:, branches])
    size = np.abs(after) - extra.toarray()[:, branches]
    passed = size.max(axis=0) > floor[branches]
    assert 0 < passed.sum() < 100
    assert worst[2][branches].tolist() == np.where(passed, size.argmax(axis=0), -1).tolist()
    np.testing.assert_allclose(worst[1][branches], after[size.argmax(axis=0), np.arange(100)] * passed)


def test_the_strongest_entries_equal_a_sort():
    random = np.random.default_rng(0)
    table, scale = random.normal(size=(200, 37)), random.random(200)
    rows, values, weights = np.zeros((37, 9), dtype=int), np.zeros((37, 9)), np.full((37, 9), -1.0)
    kernels.keep_strongest(table, scale, rows, values, weights)
    assert rows.tolist() == np.argsort(-np.abs(table.T * scale))[:, :9].tolist()
    assert values.tolist() == np.take_along_axis(table.T, rows, axis=1).tolist()
    np.testing.assert_allclose(weights, np.abs(values) * scale[rows])


def test_rows_are_subtracted_as_by_numpy():
    random, rows, columns = np.random.default_rng(0), np.array([2, 0, 1, 2]), np.array([4, 0, 3])
    table, other = random.normal(size=(4, 3)), random.normal(size=(3, 5))
    wanted = table - other[rows][:, columns] * (rows > 0)[:, None]
    kernels.subtract_rows(table, other, rows, columns)
    assert table.tolist() == wanted.tolist()


def lattice(random, side=9):
    """Its graph and its susceptances, of which a few are negative."""
    nodes = np.arange(side**2).reshape(side, side)
    ends = np.append(nodes[:-1], nodes[:, :-1]), np.append(nodes[1:], nodes[:, 1:])
    susceptance = np.exp(random.normal(6, 1, len(ends[0])))
    susceptance[random.choice(len(susceptance), 3)] *= -10
    return Graph(side**2, *ends), susceptance


def dense_flow(graph, susceptance, injection):
    incidence = graph.incidence.toarray()[:, 1:]
    return susceptance * (incidence @ np.linalg.solve(incidence.T * susceptance @ incidence, injection[1:]))


def some_open(random, graph, count):
    """No bridge."""
    while True:
        closed = ~np.isin(np.arange(len(graph.from_node)), random.choice(len(graph.from_node), count))
        if graph.island_count(closed) == 1 and not graph.bridges(closed).any():
            return closed


@pytest.mark.parametrize("seed", range(6))
def test_a_shortlist_misses_no_worst_outage_in_other_topologies_and_dispatches(seed, monkeypatch):
    """Against a power flow for each outage. Some lose two branches, and some pairs have other ratings."""
    monkeypatch.setattr(shortlist, "_LISTED", 3 + 3 * seed)
    monkeypatch.setattr(shortlist, "_SOLVED_NUMBERS", 1)
    monkeypatch.setattr(shortlist, "_KEPT_NUMBERS", 1e6 * (seed % 2))
    settled, listed = [], kernels.keep_worst_listed

    def counting(*arguments):
        settled.append(1 - len(left := listed(*arguments)) / len(arguments[3]))
        return left

    monkeypatch.setattr(kernels, "keep_worst_listed", counting)
    random = np.random.default_rng(seed)
    graph, susceptance = lattice(random)
    count, injection = len(susceptance), random.normal(0, 50, graph.node_count)
    outages = [(lost,) for lost in range(count)] + [(30, 100), (31, 41)]
    grid = Grid.of_branches(
        graph.node_count, graph.from_node, graph.to_node, susceptance, np.ones(count, bool)
    )
    contingencies = Contingencies.of([Contingency((), lost) for lost in outages], grid)
    network = factors.LinearNetwork(graph, susceptance, some_open(random, graph, 2))
    extra = sparse.random_array((len(outages), count), density=0.002, rng=random).tocsr()
    extra.data = 100 * extra.data - 50
    for opened, change in [(0, 0), (1, 0), (3, 0), (3, 5), (6, 100)]:
        closed, power = some_open(random, graph, opened), injection + random.normal(0, change, len(injection))
        flow, floor = dense_flow(graph, susceptance * closed, power), random.uniform(-100, 150, count)
        kept = [closed & ~np.isin(np.arange(count), lost) for lost in outages]
        after = np.array([dense_flow(graph, susceptance * each, power) for each in kept])
        size, scan = np.abs(after) - extra.toarray(), Scan(contingencies, 0, network.factors(closed))
        worst, cause = scan.worst(flow, np.zeros(0), Ratings(np.ones(count), extra), floor)
        passed = np.flatnonzero(closed & (size.max(axis=0) > floor))
        assert np.flatnonzero(cause >= 0).tolist() == passed.tolist()
        np.testing.assert_allclose(size[cause[passed], passed], size.max(axis=0)[passed], atol=1e-6)
        np.testing.assert_allclose(worst[passed], after[cause[passed], passed], atol=1e-6)
    assert 0.1 < np.mean(settled) < 1


def test_a_shortlist_is_shared_only_by_factorisations_of_the_same_grid(monkeypatch):
    monkeypatch.setattr("pp_switching.contingency.dc._LARGE", 0)
    monkeypatch.setattr(shortlist, "_SOLVED_NUMBERS", 1)
    random = np.random.default_rng(0)
    graph, susceptance = lattice(random)
    every, injection = np.ones(len(susceptance), dtype=bool), random.normal(0, 50, graph.node_count)
    first = scan_of(factors.LinearNetwork(graph, susceptance, every).factors(every), range(len(every)))
    contingencies, lists = replace(first._contingencies, threads=2), []
    for b, closed in [(susceptance, every)] * 2 + [
        (susceptance[::-1], every),
        (susceptance[::-1], some_open(random, graph, 2)),
    ]:
        scan = Scan(contingencies, 0, factors.LinearNetwork(graph, b, closed).factors(closed))
        flow = dense_flow(graph, b * closed, injection)
        worst, _ = scan.worst(flow, np.zeros(0), Ratings(1.0 * every), 0.0 * every)
        after = np.vstack([block.flow for block in scan.flows(flow, np.zeros(0))])
        np.testing.assert_allclose(np.abs(worst), np.abs(after).max(axis=0), atol=1e-6)
        lists.append(scan._kept.shortlist)
    assert [lists.index(one) for one in lists] == [0, 0, 2, 3]


def test_the_factors_of_a_large_grid_equal_those_of_a_small_one(monkeypatch):
    """There, only the entries that are asked for are solved. Couplers, some in a loop, and a split too."""
    random = np.random.default_rng(0)
    graph, susceptance = lattice(random)
    every, closed = np.arange(len(susceptance)), ~np.isin(np.arange(len(susceptance)), [20, 90])
    starts = np.where(np.isin(every, [40, 108]), graph.node_count, graph.from_node)
    assert graph.from_node[40] == graph.from_node[108]
    split = Graph(graph.node_count + 1, starts, graph.to_node), np.append(np.arange(graph.node_count), 40)
    lost, watched = random.choice(every, (2, 100))

    def answers():
        networks = [
            factors.LinearNetwork(graph, b, every != 50)
            for b in (susceptance, np.where(np.isin(every, [0, 1, 72, 80, 7]), np.inf, susceptance))
        ]
        each = [network.factors(closed) for network in (*networks, networks[0].split(*split))]
        return [
            np.concatenate(
                [
                    one.lodf(lost, watched),
                    one.slopes(every),
                    1e3 * one.transfers_at(lost, np.arange(9)).ravel(),
                ]
            )
            for one in each
        ]

    small = answers()
    monkeypatch.setattr(factors, "_LARGE", 0)
    monkeypatch.setattr(factorisation, "_CACHED_NUMBERS", 0)
    monkeypatch.setattr(factorisation, "_FEWEST_CACHED", 8)
    np.testing.assert_allclose(answers(), small, atol=1e-9)
    monkeypatch.setattr(factorisation, "_CACHED_PAIRS", 5)
    np.testing.assert_allclose(answers(), small, atol=1e-9)
