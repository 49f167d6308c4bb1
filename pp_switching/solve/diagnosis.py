"""Why a case has no feasible dispatch, in the user's terms."""

import contextlib

import numpy as np

from pp_switching.core.grid import Ints, element_id
from pp_switching.formulation.big_m import injection_range
from pp_switching.formulation.milp import transport_program
from pp_switching.formulation.problem import Problem
from pp_switching.formulation.program import pick
from pp_switching.opf.dc import NO_OUTAGE
from pp_switching.opf.effort import Effort
from pp_switching.opf.lp import Lp, UnboundedError, UnsolvedError
from pp_switching.runtime.clock import Clock

_NAMED = 5
_SECONDS = 1.5
_MW = 1e-5


def likely_cause(problem: Problem, effort: Effort) -> str:
    for check in (_too_many_actions, _capacity, _impossible_range, _pocket, _loop_flows):
        with contextlib.suppress(UnsolvedError, UnboundedError):
            if cause := check(problem, effort):
                return f"No feasible dispatch exists. {cause}"
    if problem.exact_budget:
        return f"No feasible dispatch exists with exactly {problem.budget} actions. Use max_open instead."
    return (
        "No feasible dispatch exists, although the network could carry the load. "
        "Likely cause: unit commitment, angle limits or added constraints."
    )


def why_infeasible_unswitched(problem: Problem, effort: Effort) -> str:
    """For a run that ended without knowing whether switching helps."""
    cause = None
    with contextlib.suppress(UnsolvedError, UnboundedError):
        cause = _loop_flows(problem.only(problem.nearest_allowed), effort)
    return "The grid is infeasible without switching." + (f" {cause}" if cause else "")


def _some(names: list[str]) -> str:
    return ", ".join(names[:_NAMED]) + (f" and {len(names) - _NAMED} more" if len(names) > _NAMED else "")


def _branches(problem: Problem, branches: Ints) -> str:
    return _some([element_id(problem.grid.branches[branch]) for branch in dict.fromkeys(branches.tolist())])


def _when(problem: Problem, snapshot: int) -> str:
    snapshots = problem.grid.snapshots
    return f" in snapshot {snapshots[snapshot]}" if len(snapshots) > 1 else ""


def _too_many_actions(problem: Problem, _: Effort) -> str | None:
    grid = problem.grid
    loops = (
        len(grid.branches) - grid.node_count + problem.islands[0].max() + 1 + np.count_nonzero(~grid.closed)
    )
    most = min(int((problem.may_open & problem.scope.candidates).sum(axis=1).min()), loops)
    if problem.exact_budget and (problem.budget or 0) > most:
        return f"At most {most} branches can open without cutting off a bus; lower exact_open."
    return None


def _capacity(problem: Problem, _: Effort) -> str | None:
    least, most = injection_range(problem)
    for snapshot, stage in enumerate(problem.scope.stage):
        island = problem.islands[stage]
        for excess, text in (
            (
                -np.bincount(island, most[snapshot]),
                "Capacity is {:,.1f} MW short of the load{}. Add generation or lower the load.",
            ),
            (
                np.bincount(island, least[snapshot]),
                "Minimum generation exceeds the load by {:,.1f} MW{}. Lower the minima.",
            ),
        ):
            if excess.max() > _MW:
                node = int(np.argmax(island == excess.argmax()))
                where = f" in the island of {problem.grid.describe_node(node)}" if island.any() else ""
                return text.format(excess.max(), where + _when(problem, snapshot))
    return None


def _impossible_range(problem: Problem, _: Effort) -> str | None:
    branches = np.flatnonzero((problem.flow_range[0] > problem.flow_range[1] + _MW).any(axis=0))
    if not len(branches):
        return None
    return (
        f"No flow on {_branches(problem, branches)} meets both its rating and the limit on "
        "its angle difference, which includes its phase shift. Widen that limit."
    )


def _pocket(problem: Problem, _: Effort) -> str | None:
    """The least power that would have to be shed or spilled even if flows could be steered."""
    program, grid = transport_program(problem), problem.grid
    rows, first = problem.balance[problem.balance >= 0], program.column_count
    lp = Lp(program.without_costs().with_slacks(rows, 1.0))
    lp.load()
    vertex = lp.solve(_SECONDS)
    if vertex is None:
        return "The units' limits or the added constraints contradict each other, whatever the network does."
    if vertex.objective <= _MW:
        return None
    unmet = np.zeros(problem.balance.shape)
    unmet[problem.balance >= 0] = vertex.values[first:].reshape(2, -1).T @ [1.0, -1.0]
    snapshot, node = np.unravel_index(np.abs(unmet).argmax(), unmet.shape)
    sign = np.sign(unmet[snapshot, node])
    inside = sign * pick(vertex.row_duals, problem.balance[snapshot], 0.0) > 0.5
    part = problem.scope.graph.islands(inside[grid.from_node] & inside[grid.to_node])
    inside = part == part[node]
    border = np.flatnonzero(inside[grid.from_node] != inside[grid.to_node])
    buses = _some([grid.describe_node(member) for member in np.flatnonzero(inside).tolist()])
    amount = f"{abs(unmet[snapshot, inside].sum()):,.1f} MW{_when(problem, int(snapshot))}"
    if not len(border):
        return (
            f"At {buses}, the units cannot balance {amount}: "
            "look at ramps, storage, links and added constraints."
        )
    trouble = (
        f"cannot feed it: {amount} are missing"
        if sign > 0
        else f"cannot carry its power away: {amount} are left"
    )
    return f"The lines to the pocket of {buses} {trouble}. Raise the ratings of {_branches(problem, border)}."


def _loop_flows(problem: Problem, effort: Effort) -> str | None:
    if not problem.holds_together(problem.nearest_allowed):
        return "The branches that must be open cut off a bus."
    point = effort.evaluator(problem, elastic=True).evaluate(problem.nearest_allowed, Clock(_SECONDS))
    if point is None or point.cost <= _MW:
        return None
    switching = " No allowed switching relieves that." if problem.spare_actions else ""
    priced = point.limits[(point.limit_duals != 0) & (point.limits[:, 2] != NO_OUTAGE)]
    if len(priced):
        return (
            f"The loss of {_branches(problem, priced[:, 2])} overloads {_branches(problem, priced[:, 1])}."
            f"{switching} Raise emergency_rating, or list fewer contingencies."
        )
    pressure = np.abs(pick(point.reduced_costs, problem.flow, 0.0)).sum(axis=0)
    limiting = np.argsort(-pressure, kind="stable")[: np.count_nonzero(pressure > 1e-9)]
    if not len(limiting):
        return f"The flows need wider angles than the limits allow; phase shifts count too.{switching}"
    return (
        f"The voltage law forces more flow on {_branches(problem, limiting)} than their limits allow."
        f"{switching} Raise those limits or lower the load."
    )
