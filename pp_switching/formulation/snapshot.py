"""One snapshot of a problem as a problem of its own, with what ties it to the others held still."""

from dataclasses import replace

import numpy as np

from pp_switching.core.grid import Flags, Floats, Ints
from pp_switching.formulation.problem import Problem

_SHARED = -1


def snapshot_of_columns(problem: Problem) -> Ints:
    """For each column, the one snapshot that it concerns; -1 for stored energy, capacities and integers."""
    count, columns = len(problem.flow), problem.program.column_count
    first, last = np.full(columns + 1, count), np.full(columns + 1, -1)
    for placed in (problem.flow, problem.angle, problem.shift, problem.loss):
        first[placed] = last[placed] = np.arange(count)[:, None]
    if len(problem.status) == count:
        first[problem.status] = last[problem.status] = np.arange(count)[:, None]
    injections = problem.injections.tocoo()
    np.minimum.at(first, injections.col, injections.row // problem.grid.node_count)
    np.maximum.at(last, injections.col, injections.row // problem.grid.node_count)
    # Helper columns, such as the pieces of a cost curve, belong where the rows that they are in belong.
    entries = problem.program.matrix[problem.local_rows].tocoo()
    helper = (last < 0)[entries.col]
    for span, widen, empty in ((first, np.minimum, count), (last, np.maximum, -1)):
        by_row = np.full(len(problem.local_rows), empty)
        widen.at(by_row, entries.row, span[entries.col])
        widen.at(span, entries.col[helper], by_row[entries.row[helper]])
    owner = np.where(first == last, first, _SHARED)[:-1]
    owner[problem.integers] = _SHARED
    return owner


def one_snapshot(problem: Problem, snapshot: int, owner: Ints, values: Floats) -> Problem:
    """It knows nothing of the rules on changes of status, or of their cost."""
    grid, scope, program, own = problem.grid, problem.scope, problem.program, [snapshot]
    columns = np.flatnonzero(owner == snapshot)
    touched = abs(program.matrix) @ (1.0 * (owner == snapshot)) > 0
    touched[problem.rule_rows] = False
    rows = np.flatnonzero(touched)
    part = replace(program.only_rows(rows).only_columns(columns, values), offset=0.0)
    new_column, new_row = np.full(program.column_count + 1, -1), np.full(program.row_count + 1, -1)
    new_column[columns], new_row[rows] = np.arange(len(columns)), np.arange(len(rows))
    none = np.full((1, len(grid.branches)), -1)
    by_snapshot = {
        name: getattr(grid, name)[own] for name in ("snapshots", "weights", "shift", "limit", "present")
    }
    security = scope.security and replace(scope.security, limit=scope.security.limit[own])
    stages: Flags = scope.stages[scope.stage[own]]
    charge = problem.options.switching_cost / len(problem.flow)
    return replace(
        problem,
        grid=replace(grid, **by_snapshot),
        scope=replace(
            scope, group=np.zeros(1, int), stage=np.zeros(1, int), stages=stages, security=security
        ),
        options=replace(problem.options, change_cost=0.0, switching_cost=charge),
        program=part,
        flow=new_column[problem.flow[own]],
        angle=new_column[problem.angle[own]],
        balance=new_row[problem.balance[own]],
        shift=new_column[problem.shift[own]],
        loss=new_column[problem.loss[own]],
        status=new_column[problem.status[scope.group[own]]],
        change=none,
        acted=none[0],
        may_close=problem.may_close[scope.group[own]],
        may_open=problem.may_open[scope.group[own]],
    )


def decoupled(problem: Problem, owner: Ints, row_duals: Floats) -> Problem | None:
    """The rows that tie snapshots together, replaced by their prices; None if the topology enters those rows.

    That is a Lagrangian relaxation: what a change of topology adds to the cost of its snapshots, taken one by
    one, it adds at least to the true cost.
    """
    program, local = problem.program, problem.local_rows
    varying = program.lower < program.upper
    varying[problem.integers] = False
    if (
        program.matrix[local][:, problem.decisions].nnz
        or (varying & (owner == _SHARED))[problem.injections.indices].any()
    ):
        return None
    entries = program.matrix[local].tocoo()
    rows, owners = entries.row[varying[entries.col]], owner[entries.col[varying[entries.col]]]
    lowest = np.full(len(local), len(problem.flow))
    np.minimum.at(lowest, rows, owners)
    ties = local[np.unique(rows[(owners == _SHARED) | (owners != lowest[rows])])]
    lower, upper = program.row_lower.copy(), program.row_upper.copy()
    lower[ties], upper[ties] = -np.inf, np.inf
    cost = program.cost - program.matrix[ties].T @ row_duals[ties]
    return replace(problem, program=replace(program, cost=cost, row_lower=lower, row_upper=upper))
