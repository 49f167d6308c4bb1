"""Rows and fixings that every allowed topology, or one as cheap, satisfies."""

from collections import defaultdict
from dataclasses import replace

import numpy as np

from pp_switching.core.grid import Flags, Ints
from pp_switching.formulation.problem import Problem
from pp_switching.formulation.program import Rows
from pp_switching.formulation.rules import Decisions, Rules
from pp_switching.network.graph import Graph


def _at_least_closed(decisions: Decisions, group: int, sets: list[Ints], counts: list[int]) -> Rows:
    """In each set of branches, at least so many are closed."""
    columns = np.full((len(sets), max(map(len, sets), default=1)), -1)
    lower = np.array(counts, dtype=float)
    for row, branches in enumerate(sets):
        columns[row, : len(branches)] = status = decisions.status[group, branches]
        lower[row] -= np.count_nonzero((status < 0) & decisions.unswitched[group, branches])
    needed = lower > 0
    return Rows(columns[needed], np.ones(columns[needed].shape), lower[needed], np.full(needed.sum(), np.inf))


def _crossing(graph: Graph, present: Flags, part: Ints) -> list[Ints]:
    """For each part of the grid, the branches that leave it."""
    sides = part[graph.from_node], part[graph.to_node]
    leaving = defaultdict(list)
    for branch in np.flatnonzero(present & (sides[0] != sides[1])).tolist():
        leaving[sides[0][branch]].append(branch)
        leaving[sides[1][branch]].append(branch)
    return [np.array(branches) for branches in leaving.values()]


def _keep_attached(problem: Problem, group: int, cuts: list[Ints]) -> Rows:
    """One branch of each cut is closed, and one besides any that must not become a bridge."""
    protected = problem.connectivity.protected
    sets = cuts + [cut[cut != branch] for cut in cuts for branch in cut[protected[cut]]]
    return _at_least_closed(problem.rules.decisions, group, sets, [1] * len(sets))


def connectivity_rows(problem: Problem) -> list[Rows]:
    """No single node is cut off, and of branches that cut the grid in pairs at most one opens."""
    graph, blocks = problem.connectivity.graph, []
    for group, period, _ in problem.connectivity.configurations:
        present = problem.connectivity.built[period]
        blocks.append(_keep_attached(problem, group, _crossing(graph, present, np.arange(graph.node_count))))
        classes = defaultdict(list)
        for branch, label in enumerate(graph.cut_classes(present).tolist()):
            classes[label].append(branch)
        chains = [np.array(chain) for label, chain in classes.items() if label and len(chain) > 1]
        blocks.append(
            _at_least_closed(problem.rules.decisions, group, chains, [len(chain) - 1 for chain in chains])
        )
    return blocks


def violated_connectivity(problem: Problem, statuses: Flags) -> list[Rows]:
    """Rows that exclude a topology which splits the grid, or which a listed outage would split."""
    graph, blocks = problem.connectivity.graph, []
    for group, period, _ in problem.connectivity.configurations:
        present = problem.connectivity.built[period]
        closed = statuses[group] & present
        weak = graph.bridges(closed) & problem.connectivity.protected
        cuts = _crossing(graph, present, graph.islands(closed & ~weak))
        blocks.append(_keep_attached(problem, group, cuts))
        for severing in (one for one in problem.connectivity.severing if one.period == period):
            part, nodes = severing.supplied_parts(graph, closed)
            island = problem.connectivity.islands[period]
            remaining = present.copy()
            remaining[severing.branches] = False
            cuts = [
                np.flatnonzero(
                    remaining & ((part[graph.from_node] == apart) != (part[graph.to_node] == apart))
                )
                for apart in part[nodes[np.bincount(island[nodes])[island[nodes]] > 1]]
            ]
            blocks.append(_at_least_closed(problem.rules.decisions, group, cuts, [1] * len(cuts)))
    return [block for block in blocks if len(block)]


def other_than(rules: Rules, statuses: Flags) -> Rows:
    """At least one status differs."""
    columns, closed = rules.decisions.status[rules.free], statuses[rules.free]
    return Rows(
        columns[None], np.where(closed, -1.0, 1.0)[None], np.array([1.0 - closed.sum()]), np.array([np.inf])
    )


def _interchangeable(problem: Problem) -> Flags:
    """(K,) branches that nothing but their electrical data tells apart."""
    applies = (
        problem.suits_ptdf and not len(problem.dispatch.rule_rows) and problem.connectivity.group_count == 1
    )
    named = np.zeros_like(problem.grid.closed)
    if (contingencies := problem.contingencies) is not None:
        for number in np.flatnonzero(contingencies.branch[:-1] < 0).tolist():
            named[list(contingencies.listed[number].branches)] = True
    for extra in problem.limits.extra:
        named[extra.indices] = True
    named[problem.limits.relieved[:, 1]] = True
    if problem.limits.angle_box:
        # A node that hangs on one branch has its neighbour's angle, plus the shift.
        lower, upper = problem.dispatch.bounds(problem.dispatch.angle)
        named |= problem.grid.shift.any(axis=0) | bool(np.ptp(lower) or np.ptp(upper))
    return applies & ~named & problem.rules.free[0] & problem.grid.closed & problem.grid.present.all(axis=0)


def ordered_parallels(problem: Problem) -> Rows:
    """Of identical parallel branches, the first opens first."""
    grid = problem.grid
    data = [
        grid.from_node,
        grid.to_node,
        grid.susceptance,
        *grid.shift,
        *np.concatenate(problem.limits.flow),
        *problem.limits.normal,
        *np.concatenate(problem.limits.hard),
    ]
    if problem.contingencies is not None:
        data += [problem.contingencies.of_branch >= 0, *problem.limits.emergency]
    last: dict[bytes, int] = {}
    pairs = []
    table = np.column_stack(data)
    for branch in np.flatnonzero(_interchangeable(problem)).tolist():
        key = table[branch].tobytes()
        if key in last:
            pairs.append((last[key], branch))
        last[key] = branch
    first, second = problem.rules.decisions.status[0][np.array(pairs, dtype=int).reshape(-1, 2)].T
    return Rows.of([(1.0, first), (-1.0, second)], upper=0.0)


def without_series_twins(problem: Problem) -> Problem:
    """Keeps one switchable branch of each chain through empty nodes: any one cuts the chain."""
    grid = problem.grid
    idle_allowed = (problem.limits.flow[0] <= 0).all(axis=0) & (problem.limits.flow[1] >= 0).all(axis=0)
    alike = _interchangeable(problem) & idle_allowed & (problem.contingencies is None)
    ends = np.concatenate([grid.from_node, grid.to_node])
    attached = np.diff(problem.dispatch.injections.indptr).reshape(problem.dispatch.demand.shape).any(axis=0)
    through = (
        ~attached & ~problem.dispatch.demand.any(axis=0) & (np.bincount(ends, minlength=grid.node_count) == 2)
    )
    through &= np.bincount(ends, np.tile(alike, 2), grid.node_count) == 2
    at_through = np.flatnonzero(through[ends])
    pairs = (at_through[np.argsort(ends[at_through], kind="stable")] % max(len(alike), 1)).reshape(-1, 2)
    # The later of each pair is held closed; the first branch of every chain stays free.
    held = np.zeros(len(alike), dtype=bool)
    held[pairs.max(axis=1)] = True
    return (
        replace(problem, rules=problem.rules.pinned(problem.rules.decisions.unswitched, held))
        if held.any()
        else problem
    )
