"""Rows and fixings that every allowed topology, or one as cheap, satisfies."""

from collections import defaultdict

import numpy as np

from pp_switching.core.grid import Flags, Ints
from pp_switching.formulation.problem import Problem
from pp_switching.formulation.program import Rows


def _at_least_closed(problem: Problem, group: int, sets: list[Ints], counts: list[int]) -> Rows:
    """In each set of branches, at least so many are closed."""
    columns = np.full((len(sets), max(map(len, sets), default=1)), -1)
    lower = np.array(counts, dtype=float)
    for row, branches in enumerate(sets):
        columns[row, : len(branches)] = problem.status[group, branches]
        lower[row] -= np.count_nonzero((problem.status[group, branches] < 0) & problem.grid.closed[branches])
    needed = lower > 0
    return Rows(columns[needed], np.ones(columns[needed].shape), lower[needed], np.full(needed.sum(), np.inf))


def _crossing(problem: Problem, present: Flags, part: Ints) -> list[Ints]:
    """For each part of the grid, the branches that leave it."""
    sides = part[problem.grid.from_node], part[problem.grid.to_node]
    leaving = defaultdict(list)
    for branch in np.flatnonzero(present & (sides[0] != sides[1])).tolist():
        leaving[sides[0][branch]].append(branch)
        leaving[sides[1][branch]].append(branch)
    return [np.array(branches) for branches in leaving.values()]


def _keep_attached(problem: Problem, group: int, cuts: list[Ints]) -> Rows:
    """One branch of each cut is closed, and one besides any that is a listed outage."""
    security = problem.scope.security
    sets = list(cuts)
    if security is not None:
        sets += [cut[cut != outage] for cut in cuts for outage in cut[security.outages[cut]]]
    return _at_least_closed(problem, group, sets, [1] * len(sets))


def connectivity_rows(problem: Problem) -> list[Rows]:
    """No single node is cut off, and of branches that cut the grid in pairs at most one opens."""
    blocks = []
    for group, stage, _ in problem.states:
        present = problem.scope.stages[stage]
        blocks.append(
            _keep_attached(problem, group, _crossing(problem, present, np.arange(problem.grid.node_count)))
        )
        classes = defaultdict(list)
        for branch, label in enumerate(problem.scope.graph.cut_classes(present).tolist()):
            classes[label].append(branch)
        chains = [np.array(chain) for label, chain in classes.items() if label and len(chain) > 1]
        blocks.append(_at_least_closed(problem, group, chains, [len(chain) - 1 for chain in chains]))
    return blocks


def violated_connectivity(problem: Problem, topology: Flags) -> list[Rows]:
    """Rows that exclude a topology which splits the grid, or which a listed outage would split."""
    graph, security = problem.scope.graph, problem.scope.security
    blocks = []
    for group, stage, _ in problem.states:
        present = problem.scope.stages[stage]
        closed = topology[group] & present
        weak = np.zeros_like(closed) if security is None else graph.bridges(closed) & security.outages
        cuts = _crossing(problem, present, graph.islands(closed & ~weak))
        blocks.append(_keep_attached(problem, group, cuts))
    return [block for block in blocks if len(block)]


def other_than(problem: Problem, topology: Flags) -> Rows:
    """At least one status differs."""
    free = problem.free
    signs = np.where(topology[free], -1.0, 1.0)
    return Rows(
        problem.status[free][None], signs[None], np.array([1.0 - topology[free].sum()]), np.array([np.inf])
    )


def _interchangeable(problem: Problem) -> Flags:
    """(K,) branches that nothing but their electrical data tells apart."""
    applies = problem.is_plain and not len(problem.rule_rows) and problem.scope.group_count == 1
    return applies & problem.free[0] & problem.grid.closed & problem.grid.present.all(axis=0)


def ordered_parallels(problem: Problem) -> Rows:
    """Of identical parallel branches, the first opens first."""
    grid, security = problem.grid, problem.scope.security
    data = [grid.from_node, grid.to_node, grid.susceptance, *grid.shift, *np.concatenate(problem.flow_range)]
    if security is not None:
        data += [security.outages, *security.limit]
    last: dict[bytes, int] = {}
    pairs = []
    table = np.column_stack(data)
    for branch in np.flatnonzero(_interchangeable(problem)).tolist():
        key = table[branch].tobytes()
        if key in last:
            pairs.append((last[key], branch))
        last[key] = branch
    first, second = problem.status[0][np.array(pairs, dtype=int).reshape(-1, 2)].T
    return Rows.of([(1.0, first), (-1.0, second)], upper=0.0)


def without_series_twins(problem: Problem) -> Problem:
    """Keeps one switchable branch of each chain through empty nodes: any one cuts the chain."""
    grid = problem.grid
    idle_allowed = (problem.flow_range[0] <= 0).all(axis=0) & (problem.flow_range[1] >= 0).all(axis=0)
    alike = _interchangeable(problem) & idle_allowed & (problem.scope.security is None)
    ends = np.concatenate([grid.from_node, grid.to_node])
    attached = np.diff(problem.injections.indptr).reshape(problem.demand.shape).any(axis=0)
    through = ~attached & ~problem.demand.any(axis=0) & (np.bincount(ends, minlength=grid.node_count) == 2)
    through &= np.bincount(ends, np.tile(alike, 2), grid.node_count) == 2
    at_through = np.flatnonzero(through[ends])
    pairs = (at_through[np.argsort(ends[at_through], kind="stable")] % max(len(alike), 1)).reshape(-1, 2)
    # The later of each pair is held closed; the first branch of every chain stays free.
    held = np.zeros(len(alike), dtype=bool)
    held[pairs.max(axis=1)] = True
    return problem.pinned(problem.unswitched, held) if held.any() else problem


def reconnected(problem: Problem, topology: Flags) -> Flags:
    """Closes one tie between islands that were split: it carries no flow, so the dispatch still holds."""
    topology, grid = topology.copy(), problem.grid
    for group, stage, _ in problem.states:
        present = problem.scope.stages[stage]
        island = problem.scope.graph.islands(topology[group] & present)
        ties = present & problem.may_close[group] & (island[grid.from_node] != island[grid.to_node])
        for branch in np.flatnonzero(ties):
            one, other = island[grid.from_node[branch]], island[grid.to_node[branch]]
            if one != other:
                topology[group, branch] = True
                island[island == one] = other
    return topology
