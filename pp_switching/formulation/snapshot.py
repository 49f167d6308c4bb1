"""One snapshot of a problem as a problem of its own, with what ties it to the others held still."""

from dataclasses import replace

import numpy as np

from pp_switching.core.grid import Floats, Ints
from pp_switching.formulation.problem import DispatchProgram, Problem
from pp_switching.formulation.rules import Decisions, Rules

_SHARED = -1


def snapshot_of_columns(dispatch: DispatchProgram, status: Ints) -> Ints:
    """For each column, the one snapshot that it concerns; -1 for stored energy, capacities and integers."""
    count, columns = len(dispatch.flow), dispatch.program.column_count
    first, last = np.full(columns + 1, count), np.full(columns + 1, -1)
    for placed in (dispatch.flow, dispatch.angle, dispatch.shift, dispatch.loss, dispatch.overload):
        first[placed] = last[placed] = np.arange(count)[:, None]
    if len(status) == count:
        first[status] = last[status] = np.arange(count)[:, None]
    injections = dispatch.injections.tocoo()
    np.minimum.at(first, injections.col, injections.row // dispatch.angle.shape[1])
    np.maximum.at(last, injections.col, injections.row // dispatch.angle.shape[1])
    # Helper columns, such as the pieces of a cost curve, belong where the rows that they are in belong.
    entries = dispatch.program.matrix[dispatch.local_rows].tocoo()
    helper = (last < 0)[entries.col]
    for span, widen, empty in ((first, np.minimum, count), (last, np.maximum, -1)):
        by_row = np.full(len(dispatch.local_rows), empty)
        widen.at(by_row, entries.row, span[entries.col])
        widen.at(span, entries.col[helper], by_row[entries.row[helper]])
    owner = np.where(first == last, first, _SHARED)[:-1]
    owner[dispatch.integers] = _SHARED
    return owner


def one_snapshot(problem: Problem, snapshot: int, owner: Ints, values: Floats) -> Problem:
    """It knows nothing of the rules on changes of status, or of their cost."""
    grid = problem.grid
    connectivity = problem.connectivity
    dispatch = problem.dispatch
    limits = problem.limits
    program, rules, chosen = dispatch.program, problem.rules, [snapshot]
    group = connectivity.group[chosen]
    period = connectivity.period[chosen]
    columns = np.flatnonzero(owner == snapshot)
    touched = abs(program.matrix) @ (1.0 * (owner == snapshot)) > 0
    touched[dispatch.rule_rows] = False
    rows = np.flatnonzero(touched)
    new_column, new_row = np.full(program.column_count + 1, -1), np.full(program.row_count + 1, -1)
    new_column[columns], new_row[rows] = np.arange(len(columns)), np.arange(len(rows))
    none, first = np.full((1, len(grid.branches)), -1), np.zeros(1, int)
    charge = rules.decisions.switching_cost / len(grid.snapshots)
    status = new_column[rules.decisions.status[group]]
    decisions = Decisions(
        status, none, none[0], grid.closed[None], rules.decisions.initial, charge, 0.0, None
    )
    alone = DispatchProgram(
        program=replace(program.only_rows(rows).only_columns(columns, values), offset=0.0),
        balance=new_row[dispatch.balance[chosen]],
        decisions=decisions.columns,
        **{
            name: new_column[getattr(dispatch, name)[chosen]]
            for name in ("flow", "angle", "shift", "loss", "overload")
        },
        port_node=dispatch.port_node,
        port_columns=new_column[dispatch.port_columns[:, chosen]],
        port_gain=dispatch.port_gain[chosen],
        port_fixed=dispatch.port_fixed[chosen],
    )
    by_snapshot = {
        name: getattr(grid, name)[chosen] for name in ("snapshots", "weights", "shift", "limit", "present")
    }
    by_period = {name: getattr(connectivity, name)[period] for name in ("built", "islands")}
    may_close, may_open = rules.may_close[group], rules.may_open[group]
    grid = replace(grid, **by_snapshot)
    severing = [replace(one, period=0) for one in connectivity.severing if one.period == period[0]]
    return Problem(
        grid,
        replace(connectivity, group=first, period=first, severing=severing, **by_period),
        alone,
        limits.of_snapshot(snapshot),
        None if problem.contingencies is None else problem.contingencies.of_snapshot(snapshot, grid),
        Rules(
            decisions,
            may_close,
            may_open,
            rules.budget,
            rules.exact_budget,
            alone.rule_program(),
            usage=rules.usage,
        ),
    )


def decoupled(dispatch: DispatchProgram, owner: Ints, row_duals: Floats) -> DispatchProgram | None:
    """The rows that tie snapshots together, replaced by their prices; None if the topology enters those rows.

    That is a Lagrangian relaxation: what a change of topology adds to the cost of its snapshots, taken one by
    one, it adds at least to the true cost.
    """
    program, local = dispatch.program, dispatch.local_rows
    varying = program.lower < program.upper
    varying[dispatch.integers] = False
    if (
        program.matrix[local][:, dispatch.decisions].nnz
        or (varying & (owner == _SHARED))[dispatch.injections.indices].any()
    ):
        return None
    entries = program.matrix[local].tocoo()
    rows, owners = entries.row[varying[entries.col]], owner[entries.col[varying[entries.col]]]
    lowest = np.full(len(local), len(dispatch.flow))
    np.minimum.at(lowest, rows, owners)
    ties = local[np.unique(rows[(owners == _SHARED) | (owners != lowest[rows])])]
    cost = program.cost - program.matrix[ties].T @ row_duals[ties]
    return replace(dispatch, program=replace(program.without_limits_on(ties), cost=cost))
