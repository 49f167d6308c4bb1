"""The voltage law and the limits that depend on a branch's status, as rows."""

from dataclasses import dataclass

import numpy as np

from pp_switching.core.grid import Flags, Floats, Ints
from pp_switching.formulation.problem import Problem
from pp_switching.formulation.program import Rows

Terms = list[tuple[Floats | float, Ints]]


@dataclass(frozen=True, eq=False)
class Reach:
    """What can happen in any allowed topology, in (2, S, K) arrays of least and most."""

    flow: Floats  # MW, while the branch is closed
    angle: Floats  # rad, angle_from - angle_to while it is open


@dataclass(frozen=True, eq=False)
class State:
    """The columns of the flows and angles of some snapshots: in normal operation, or after an outage."""

    snapshots: Ints
    flow: Ints  # (snapshots, K), -1 for a branch that is not there
    angle: Ints  # (snapshots, N)

    @classmethod
    def normal(cls, problem: Problem) -> "State":
        return cls(
            np.arange(len(problem.flow)), np.where(problem.grid.present, problem.flow, -1), problem.angle
        )


def _across(problem: Problem, state: State, where: Flags, factor: Floats | float = 1.0) -> Terms:
    starts, ends = state.angle[:, problem.grid.from_node], state.angle[:, problem.grid.to_node]
    return [(factor, starts[where]), (-factor, ends[where])]


def _law(problem: Problem, state: State, where: Flags) -> tuple[Terms, Floats]:
    """The terms and the right-hand side of ``flow - b * (angle_from - angle_to) = -b * shift``, in MW."""
    susceptance = np.broadcast_to(problem.grid.susceptance, where.shape)[where]
    terms = [(1.0, state.flow[where]), *_across(problem, state, where, -susceptance)]
    if (problem.shift >= 0).any():
        terms.append((np.radians(susceptance), problem.shift[state.snapshots][where]))
    return terms, -susceptance * problem.grid.shift[state.snapshots][where]


def voltage_law(problem: Problem, state: State, where: Flags) -> Rows:
    """For branches that are closed."""
    terms, target = _law(problem, state, where)
    return Rows.of(terms, target, target)


def angle_differences(problem: Problem, state: State, where: Flags, limits: Floats) -> Rows:
    """``limits[0] <= angle_from - angle_to <= limits[1]``, with (2, snapshots, K) limits."""
    return Rows.of(_across(problem, state, where), limits[0][where], limits[1][where])


def _either(terms: Terms, status: Ints, closed: Floats, opened: Floats) -> list[Rows]:
    """The sum of the terms lies in the (2, rows) range `closed` at status 1, and in `opened` at status 0."""
    # An infinite range is left only on a branch that is held open, where it frees the row.
    big_m = np.subtract(opened, closed, out=np.zeros_like(opened), where=np.isfinite(opened))
    return [
        Rows.of([*terms, (big_m[0], status)], lower=opened[0]),
        Rows.of([*terms, (big_m[1], status)], upper=opened[1]),
    ]


def switched_law(problem: Problem, state: State, reach: Reach, open_angle: float = np.inf) -> dict[str, Rows]:
    """The paper's rows (2b) and (4), with `reach` cut to the state's snapshots.

    ``flow_min * status <= flow <= flow_max * status`` and
    ``-M (1 - status) <= flow - b * (angle_from - angle_to - shift) <= M (1 - status)``, with an M of its
    own for each branch and side. `open_angle` limits the angle across an open breaker.
    """
    grid, groups = problem.grid, problem.scope.group[state.snapshots]
    there = state.flow >= 0
    can_open = there & problem.may_open[groups]
    status = problem.status[groups][can_open]
    terms, target = _law(problem, state, can_open)
    breaker = np.clip(reach.angle - problem.shift_range[::-1, state.snapshots], -open_angle, open_angle)
    slack = target + np.sort((-grid.susceptance * breaker)[:, can_open], axis=0)
    law = _either(terms, status, np.array([target, target]), slack)
    flow = _either([(1.0, state.flow[can_open])], status, reach.flow[:, can_open], np.zeros((2, len(status))))
    return {
        "law": voltage_law(problem, state, there & ~can_open),
        "law_lower": law[0],
        "law_upper": law[1],
        "flow_lower": flow[0],
        "flow_upper": flow[1],
    }


def switching_rows(problem: Problem, reach: Reach) -> dict[str, Rows]:
    """Every row that turns the dispatch model into the switching MILP, outages aside."""
    state = State.normal(problem)
    rows = switched_law(problem, state, reach, problem.scope.open_angle)
    status, may_open = problem.status[problem.scope.group], problem.may_open[problem.scope.group]
    lossy = may_open & (problem.loss >= 0)
    if lossy.any():
        # A branch's loss counts against its rating, so the rating bounds it.
        rows["loss"] = Rows.of(
            [(1.0, problem.loss[lossy]), (-problem.grid.limit[lossy], status[lossy])], upper=0.0
        )
    # With a fixed shift, the range of the flow already holds the limits on the angle difference.
    limits = np.broadcast_to(problem.scope.closed_angle[:, None, :], reach.angle.shape)
    limited = (state.flow >= 0) & np.isfinite(limits).any(axis=0) & (problem.shift >= 0)
    rows["angle"] = angle_differences(problem, state, limited & ~may_open, limits)
    where = (state.flow >= 0) & may_open & (problem.shift >= 0)
    closed = closed_angles(problem, reach.flow)[:, where]
    rows["angle_lower"], rows["angle_upper"] = _either(
        _across(problem, state, where), status[where], closed, reach.angle[:, where]
    )
    if problem.budget is not None:
        rows["budget"] = problem.budget_rows()
    return {name: block for name, block in rows.items() if len(block)}


def closed_angles(problem: Problem, flow: Floats, within_limits: bool = True) -> Floats:
    """(2, S, K) range of angle_from - angle_to across a closed branch whose flow lies in the given range."""
    angles = np.sort(flow / problem.grid.susceptance, axis=0) + problem.shift_range
    if within_limits:
        angles[0] = np.maximum(angles[0], problem.scope.closed_angle[0])
        angles[1] = np.minimum(angles[1], problem.scope.closed_angle[1])
    return angles
