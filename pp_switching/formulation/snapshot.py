"""One snapshot of a problem as a problem of its own, with what ties it to the others held still."""

from dataclasses import replace

import numpy as np

from pp_switching.formulation.problem import Problem
from pp_switching.grid import Flags, Floats, Ints

_SHARED = -1


def snapshot_of_columns(problem: Problem) -> Ints:
    """For each column, the one snapshot that it concerns; -1 for stored energy, capacities, integers and the like."""
    count, columns = len(problem.flow), problem.program.column_count
    first, last = np.full(columns + 1, count), np.full(columns + 1, -1)
    for placed in (problem.flow, problem.angle, problem.shift, problem.loss, problem.status):
        first[placed] = last[placed] = np.arange(count)[:, None]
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
    """For a problem with a topology per snapshot. It knows nothing of the rules on changes, or their cost."""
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
        status=new_column[problem.status[own]],
        change=none,
        acted=none[0],
        may_close=problem.may_close[own],
        may_open=problem.may_open[own],
    )
