"""Why a problem has no feasible dispatch, in the user's terms."""

import contextlib
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from pp_switching.core.clock import Clock
from pp_switching.core.grid import Floats, Ints, element_id
from pp_switching.core.limits import NO_OUTAGE, group_id
from pp_switching.errors import UnsolvedError, listing
from pp_switching.formulation.milp import transport_program
from pp_switching.formulation.problem import Problem
from pp_switching.formulation.program import pick
from pp_switching.opf.lp import Lp, UnboundedError
from pp_switching.opf.monitoring import OVERLOAD
from pp_switching.opf.solvers import Solvers

_SMALLEST = 10 * OVERLOAD
_SECONDS = 1.5
_MW = 1e-5
_PRICE_IT = "Pass overload_cost to get an answer with priced overloads."
_some = partial(listing, most=5)


@dataclass(frozen=True, eq=False)
class LeastOverload:
    limits: Ints  # (rows, 4) the monitored limits that are passed, the worst first
    excess: Floats  # (rows,) MW
    total: float


def least_overload(problem: Problem, solvers: Solvers, clock: Clock) -> LeastOverload | None:
    """Without switching. None if the ratings are not what is at fault, or if time runs out."""
    limits, statuses = problem.limits, problem.rules.nearest_allowed
    if limits.priced or not problem.suits_ptdf or not problem.connectivity.holds_together(statuses):
        return None
    rated = np.isfinite(limits.normal) & problem.grid.present
    flow = np.where((np.abs(limits.flow) == limits.normal) & rated, [[[-np.inf]], [[np.inf]]], limits.flow)
    soft = replace(limits, flow=flow, hard=np.zeros_like(limits.hard))
    priced = replace(problem, limits=soft).without_costs().with_overloads(1.0)
    with contextlib.suppress(UnsolvedError, UnboundedError):
        optimum = solvers.opf(priced).solve(statuses, clock, precise=True)
        if optimum is not None and optimum.cost > _SMALLEST:
            passed = optimum.monitored[optimum.monitored_duals != 0]
            excess = pick(optimum.values, priced.dispatch.overload[passed[:, 0], passed[:, 1]], 0.0)
            order = np.argsort(-excess, kind="stable")[: np.count_nonzero(excess > OVERLOAD)]
            return LeastOverload(passed[order], excess[order], optimum.cost)
    return None


def likely_cause(problem: Problem, solvers: Solvers, least: LeastOverload | None) -> str:
    if least is not None:
        return f"No feasible dispatch exists. {_overloads(problem, least)}"
    for check in (_too_many_actions, _capacity, _impossible_range, _pocket, _loop_flows):
        with contextlib.suppress(UnsolvedError, UnboundedError):
            if cause := check(problem, solvers):
                return f"No feasible dispatch exists. {cause}"
    if problem.rules.exact_budget:
        return (
            f"No feasible dispatch exists with exactly {problem.rules.budget} actions. Use max_open instead."
        )
    return (
        "No feasible dispatch exists, although the network could carry the load. "
        "Likely cause: unit commitment, angle limits or added constraints."
    )


def why_infeasible_unswitched(problem: Problem, solvers: Solvers, least: LeastOverload | None) -> str:
    """For a run that ended without knowing whether switching helps."""
    cause = least and _overloads(problem, least)
    with contextlib.suppress(UnsolvedError, UnboundedError):
        cause = cause or _loop_flows(problem.only(problem.rules.nearest_allowed), solvers)
    return "The grid is infeasible without switching." + (f" {cause}" if cause else "")


def _branches(problem: Problem, branches: Ints) -> str:
    return _some([element_id(problem.grid.branches[branch]) for branch in dict.fromkeys(branches.tolist())])


def _when(problem: Problem, snapshot: int) -> str:
    snapshots = problem.grid.snapshots
    return f" in snapshot {snapshots[snapshot]}" if len(snapshots) > 1 else ""


def _contingency(problem: Problem, number: int) -> str:
    assert problem.contingencies is not None
    return group_id(problem.contingencies.listed[number].elements)


def _overloads(problem: Problem, least: LeastOverload) -> str:
    worst: dict[int, str] = {}
    for (snapshot, branch, number, _), excess in zip(least.limits.tolist(), least.excess, strict=True):
        cause = "normal operation" if number == NO_OUTAGE else f"the loss of {_contingency(problem, number)}"
        worst.setdefault(
            branch,
            f"{cause} overloads {element_id(problem.grid.branches[branch])} by {excess:,.1f} "
            f"MW{_when(problem, snapshot)}",
        )
    return (
        f"The best dispatch leaves {least.total:,.1f} MW of overload: {_some(list(worst.values()))}. "
        f"{_PRICE_IT} Or raise emergency_rating, or list fewer contingencies."
    )


def _too_many_actions(problem: Problem, _: Solvers) -> str | None:
    grid = problem.grid
    loops = (
        len(grid.branches)
        - grid.node_count
        + problem.connectivity.islands[0].max()
        + 1
        + np.count_nonzero(~grid.closed)
    )
    most = min(int((problem.rules.may_open & (problem.rules.decisions.status >= 0)).sum(axis=1).min()), loops)
    if problem.rules.exact_budget and (problem.rules.budget or 0) > most:
        return f"At most {most} branches can open without cutting off a bus; lower exact_open."
    return None


def _capacity(problem: Problem, _: Solvers) -> str | None:
    dispatch, (least, most) = problem.dispatch, problem.dispatch.injection_range()
    for snapshot, island in enumerate(problem.connectivity.islands[problem.connectivity.period]):
        short, surplus = -np.bincount(island, most[snapshot]), np.bincount(island, least[snapshot])
        if (excess := np.maximum(short, surplus)).max() <= _MW:
            continue
        worst = int(excess.argmax())
        where = f" in the island of {problem.grid.describe_node(int(np.argmax(island == worst)))}"
        amount, where = f"{excess[worst]:,.1f} MW", where * bool(island.any()) + _when(problem, snapshot)
        if short[worst] > _MW:
            return (
                f"Capacity is {amount} short of the load{where}, with fixed units at their set-points. "
                "Add generation, make more units controllable, or lower the load."
            )
        # Only a unit that can move has a minimum to blame.
        nodes = snapshot * len(island) + np.flatnonzero(island == worst)
        entries, program = dispatch.injections[nodes].tocoo(), dispatch.program
        minima = (entries.data * dispatch.bounds(entries.col)).min(axis=0)
        if minima[(program.lower < program.upper)[entries.col] & (minima > 0)].sum() >= surplus[worst] - _MW:
            return f"Minimum generation exceeds the load by {amount}{where}. Lower the minima."
        return (
            f"Generation that is fixed exceeds the load by {amount}{where}. "
            "Lower the set-points of the fixed units, or make them controllable."
        )
    return None


def _impossible_range(problem: Problem, _: Solvers) -> str | None:
    branches = np.flatnonzero((problem.limits.flow[0] > problem.limits.flow[1] + _MW).any(axis=0))
    if not len(branches):
        return None
    return (
        f"No flow on {_branches(problem, branches)} meets both its rating and the limit on "
        "its angle difference, which includes its phase shift. Widen that limit."
    )


def _pocket(problem: Problem, _: Solvers) -> str | None:
    """The least power that would have to be shed or spilled even if flows could be steered."""
    program, grid = transport_program(problem), problem.grid
    rows, first = problem.dispatch.balance[problem.dispatch.balance >= 0], program.column_count
    lp = Lp(program.without_costs().with_slacks(rows, 1.0))
    lp.load()
    vertex = lp.solve(_SECONDS)
    if vertex is None:
        return "The units' limits or the added constraints contradict each other, whatever the network does."
    if vertex.objective <= _MW:
        return None
    unmet = np.zeros(problem.dispatch.balance.shape)
    unmet[problem.dispatch.balance >= 0] = vertex.values[first:].reshape(2, -1).T @ [1.0, -1.0]
    snapshot, node = np.unravel_index(np.abs(unmet).argmax(), unmet.shape)
    sign = np.sign(unmet[snapshot, node])
    inside = sign * pick(vertex.row_duals, problem.dispatch.balance[snapshot], 0.0) > 0.5
    part = problem.connectivity.graph.islands(inside[grid.from_node] & inside[grid.to_node])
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
    remedy = f"Raise the ratings of {_branches(problem, border)}. {_PRICE_IT}"
    return f"The lines to the pocket of {buses} {trouble}. {remedy}"


def _loop_flows(problem: Problem, solvers: Solvers) -> str | None:
    if not problem.connectivity.holds_together(problem.rules.nearest_allowed):
        return "The branches that must be open cut off a bus."
    optimum = solvers.opf(problem, elastic=True).solve(problem.rules.nearest_allowed, Clock(_SECONDS))
    if optimum is None or optimum.cost <= _MW:
        return None
    switching = " No allowed switching relieves that." if problem.rules.spare_actions else ""
    priced = optimum.monitored[(optimum.monitored_duals != 0) & (optimum.monitored[:, 2] != NO_OUTAGE)]
    if len(priced):
        lost = _some([_contingency(problem, number) for number in dict.fromkeys(priced[:, 2].tolist())])
        return (
            f"The loss of {lost} overloads {_branches(problem, priced[:, 1])}."
            f"{switching} Raise emergency_rating, or list fewer contingencies. {_PRICE_IT}"
        )
    pressure = np.abs(pick(optimum.reduced_costs, problem.dispatch.flow, 0.0)).sum(axis=0)
    limiting = np.argsort(-pressure, kind="stable")[: np.count_nonzero(pressure > 1e-9)]
    if not len(limiting):
        return f"The flows need wider angles than the limits allow; phase shifts count too.{switching}"
    return (
        f"The voltage law forces more flow on {_branches(problem, limiting)} than their limits allow."
        f"{switching} Raise those limits or lower the load. {_PRICE_IT}"
    )
