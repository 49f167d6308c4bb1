"""The variables and the equations that switching adds to a dispatch model. `milp.switching_rows` lists them.

f is a branch's flow in MW, b its susceptance in MW/rad and z its status, 1 where closed. Angles are in rad.
"""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import xarray as xr
from scipy import sparse

from pp_switching.contingency.dc import surplus
from pp_switching.core.grid import ANGLE, STATUS, STEP, Flags, Floats, Grid, Ints, element_id
from pp_switching.core.limits import NO_OUTAGE
from pp_switching.core.options import Options
from pp_switching.errors import InputError
from pp_switching.formulation.big_m import BigM, closed_angles
from pp_switching.formulation.problem import Problem
from pp_switching.formulation.program import Program, Rows
from pp_switching.formulation.rules import Rules
from pp_switching.network.connectivity import Connectivity

if TYPE_CHECKING:
    import linopy

CHANGE, ACTED = "ots_change", "ots_acted"


def define_angles(model: "linopy.Model", grid: Grid, connectivity: Connectivity, box: float | None) -> None:
    """Voltage angles in rad: all within the box, or else one per island fixed at its reference."""
    shape = len(grid.snapshots), grid.node_count
    upper: Floats = np.full(shape, box or np.inf)
    lower = -upper
    for period, island in enumerate(connectivity.islands if box is None else ()):
        nodes = np.concatenate([list(grid.reference_angles), np.arange(grid.node_count)]).astype(int)
        anchors = nodes[np.unique(island[nodes], return_index=True)[1]]
        place = np.ix_(connectivity.period == period, anchors)
        lower[place] = upper[place] = [grid.reference_angles.get(node, 0.0) for node in anchors]
    coords = [pd.RangeIndex(shape[0], name=STEP), pd.RangeIndex(shape[1], name="node")]
    model.add_variables(xr.DataArray(lower, coords), xr.DataArray(upper, coords), name=ANGLE)


def define_statuses(
    model: "linopy.Model", grid: Grid, switchable: Flags, options: Options
) -> "linopy.Variable":
    """One binary per switchable branch, 1 where closed; one per snapshot too if topologies may differ."""
    ids = [element_id(grid.branches[index]) for index in np.flatnonzero(switchable)]
    coords = [pd.Index(ids, name="branch", dtype=object)]
    if options.topology == "per_snapshot":
        coords.insert(0, pd.RangeIndex(len(grid.snapshots), name=STEP))
    return model.add_variables(coords=coords, binary=True, name=STATUS)


def initial_status(grid: Grid, switchable: Flags, options: Options) -> Flags:
    """(K,) the statuses before the first snapshot."""
    switched = grid.find_branches(options.initial_open or (), "initial_open")
    for index in np.flatnonzero(switched & ~switchable):
        raise InputError(
            f"initial_open names {grid.branches[index]!r}, which is not switchable. Add it to switchable."
        )
    return grid.closed ^ switched


def define_changes(
    model: "linopy.Model", grid: Grid, status: "linopy.Variable", switchable: Flags, options: Options
) -> None:
    """``change[t] >= |status[t] - status[t-1]|``, capped in total and in any `min_duration` snapshots."""
    given = {
        "change_cost": options.change_cost > 0,
        "max_changes": options.max_changes is not None,
        "min_duration": options.min_duration > 1,
    }
    if (name := next(filter(given.get, given), None)) is None:
        return
    # Snapshots of different scenarios follow one another in the index, but not in time.
    if "scenario" in grid.snapshots.names and len(grid.snapshots.unique("scenario")) > 1:
        raise InputError(
            f"{name} counts changes along one line of time, and this network has several scenarios. "
            f'Leave {name} out, use topology="shared", or solve each n.get_scenario(name) by itself.'
        )
    change = model.add_variables(0, 1, coords=status.coords, name=CHANGE)
    before = np.zeros(status.shape)
    before[0] = initial_status(grid, switchable, options)[switchable]
    step = status - status.shift({STEP: 1}).fillna(0) - xr.DataArray(before, status.coords)
    model.add_constraints(change - step >= 0, name="ots_change_up")
    model.add_constraints(change + step >= 0, name="ots_change_down")
    if options.max_changes is not None:
        model.add_constraints(change.sum() <= options.max_changes, name="ots_max_changes")
    if options.min_duration > 1:
        window = min(options.min_duration, status.sizes[STEP])
        model.add_constraints(change.rolling({STEP: window}).sum() <= 1, name="ots_min_duration")


def define_acted(model: "linopy.Model", status: "linopy.Variable", was_closed: Flags, charge: float) -> None:
    """``acted >= |status[t] - as it stands|``: `switching_cost` is paid once per branch."""
    if not charge:
        return
    coords = [status.indexes["branch"]]
    acted = model.add_variables(0, 1, coords=coords, name=ACTED)
    sign = xr.DataArray(np.where(was_closed, 1.0, -1.0), coords)
    model.add_constraints(
        acted + sign * status >= xr.DataArray(1.0 * was_closed, coords), name="ots_acted_on"
    )


Terms = list[tuple[Floats | float, Ints]]


@dataclass(frozen=True, eq=False)
class NetworkColumns:
    """The flows and angles of some snapshots: in normal operation, or after an outage."""

    snapshots: Ints
    flow: Ints  # (snapshots, K), -1 for a branch that is not there
    angle: Ints  # (snapshots, N)

    @classmethod
    def normal(cls, problem: Problem) -> "NetworkColumns":
        flow = np.where(problem.grid.present, problem.dispatch.flow, -1)
        return cls(np.arange(len(flow)), flow, problem.dispatch.angle)


def define_network(
    problem: Problem, network: NetworkColumns, big_m: BigM, open_angle: float = np.inf
) -> dict[str, Rows]:
    """The voltage law holds on each closed branch, and an open one carries nothing."""
    held = ~problem.rules.may_open[problem.connectivity.group[network.snapshots]]
    return {
        "law": define_voltage_law(problem, network, held),
        **define_switched_voltage_law(problem, network, big_m, open_angle),
        **define_switched_flow_limits(problem, network, big_m),
    }


def define_voltage_law(problem: Problem, network: NetworkColumns, where: Flags | bool = True) -> Rows:
    """``f = b (angle_from - angle_to - shift)`` in MW, for closed branches. A coupler's row has no f."""
    terms, target = _law(problem, network, (network.flow >= 0) & where)
    return Rows.of(terms, target, target)


def define_switched_voltage_law(
    problem: Problem, network: NetworkColumns, big_m: BigM, open_angle: float = np.inf
) -> dict[str, Rows]:
    """``-M (1 - z) <= f - b (angle_from - angle_to - shift) <= M (1 - z)`` in MW: the paper's rows (4).

    Each branch and side has an M of its own. `open_angle` limits the angle across an open breaker.
    """
    where, status = _switched(problem, network)
    terms, target = _law(problem, network, where)
    breaker = (big_m.angle - problem.shift_range[::-1])[:, network.snapshots].clip(-open_angle, open_angle)
    slack = target + np.sort((-problem.grid.scaled_susceptance * breaker)[:, where], axis=0)
    return _either("law", terms, status, np.array([target, target]), slack)


def define_switched_flow_limits(problem: Problem, network: NetworkColumns, big_m: BigM) -> dict[str, Rows]:
    """``f_min z <= f <= f_max z`` in MW: the paper's rows (2b)."""
    where, status = _switched(problem, network)
    closed = big_m.flow[:, network.snapshots][:, where]
    return _either("flow", [(1.0, network.flow[where])], status, closed, np.zeros_like(closed))


def define_priced_limits(
    problem: Problem, network: NetworkColumns, contingency: int = NO_OUTAGE, kept: Floats | float = 1.0
) -> dict[str, Rows]:
    """``-rating - overload <= f <= rating + overload`` in MW, where limits are priced.

    A hard rating has no overload. A branch carries the share `kept` of its variable.
    """
    limits, overload = problem.limits, problem.dispatch.overload[network.snapshots]
    row, branch = np.nonzero(where := (network.flow >= 0) & (overload >= 0))
    limit = network.snapshots[row], branch, np.full(len(row), contingency)
    relief, share = (
        np.where(limits.is_hard(*limit), -1, overload[where]),
        np.broadcast_to(kept, where.shape)[where],
    )
    return {
        name: Rows.of([(side * share, network.flow[where]), (-1.0, relief)], upper=limits.rating(*limit))
        for name, side in (("overload_lower", -1.0), ("overload_upper", 1.0))
    }


def define_switched_losses(problem: Problem) -> Rows:
    """``loss <= rating z`` in MW. A branch's loss counts against its rating, so the rating bounds it."""
    loss, group = problem.dispatch.loss, problem.connectivity.group
    lossy = problem.rules.may_open[group] & (loss >= 0)
    status = problem.rules.decisions.status[group][lossy]
    return Rows.of([(1.0, loss[lossy]), (-problem.grid.limit[lossy], status)], upper=0.0)


def define_angle_limits(problem: Problem, big_m: BigM) -> dict[str, Rows]:
    """``least <= angle_from - angle_to <= most`` in rad while closed, for variable phase shifters.

    With a fixed shift, the range of the flow already holds these limits.
    """
    network, group = NetworkColumns.normal(problem), problem.connectivity.group
    varies, may_open = (network.flow >= 0) & (problem.dispatch.shift >= 0), problem.rules.may_open[group]
    limits = np.broadcast_to(problem.limits.closed_angle[:, None, :], big_m.angle.shape)
    fixed, switched = varies & np.isfinite(limits).any(axis=0) & ~may_open, varies & may_open
    status, closed = problem.rules.decisions.status[group], closed_angles(problem, big_m.flow)
    terms = angle_differences(problem, network, switched)
    return {
        "angle": Rows.of(angle_differences(problem, network, fixed), limits[0][fixed], limits[1][fixed]),
        **_either("angle", terms, status[switched], closed[:, switched], big_m.angle[:, switched]),
    }


def define_budget(rules: Rules) -> dict[str, Rows]:
    """``sum of |z - z as it stands| <= J`` actions, or ``= J``, in each snapshot."""
    if rules.budget is None:
        return {}
    kept = (rules.decisions.status >= 0).any(axis=0) & rules.decisions.counted
    status, was_closed = rules.decisions.status[:, kept], rules.decisions.unswitched[:, kept]
    upper = float(rules.budget) - np.count_nonzero(was_closed, axis=1)
    lower = upper if rules.exact_budget and not rules.most_splits else np.full_like(upper, -np.inf)
    return {"budget": Rows(status, np.where(was_closed, -1.0, 1.0), lower, upper)}


def define_usage(rules: Rules) -> dict[str, Rows]:
    """The limits of `permitted`, in each snapshot."""
    if (usage := rules.usage) is None:
        return {}
    pairs = zip(rules.decisions.status, rules.decisions.unswitched, strict=True)
    return {f"usage_{at}": usage_rows(usage.by_branch, usage.most, *pair) for at, pair in enumerate(pairs)}


def usage_rows(weights: Floats, most: Floats, binaries: Ints, standing: Flags) -> Rows:
    """``sum of weight * |z - z as it stands| <= most``, for (L, n) weights. A binary of -1 cannot change."""
    kept = binaries >= 0
    weights, standing, binaries = weights[:, kept], standing[kept], binaries[kept]
    columns, upper = np.tile(binaries, (len(most), 1)), most - weights @ standing
    return Rows(columns, np.where(standing, -weights, weights), np.full_like(upper, -np.inf), upper)


def define_outage(
    program: Program, problem: Problem, big_m: BigM | None, snapshot: int, number: int
) -> Program:
    """Adds `define_outage_flows` and, unless `big_m` is None, their voltage law."""
    program, network = define_outage_flows(program, problem, big_m, snapshot, number)
    if big_m is None:
        return program
    return program.with_rows(*define_network(problem, network, big_m).values())


def define_outage_flows(
    program: Program,
    problem: Problem,
    big_m: BigM | None,
    snapshot: int,
    number: int,
    zone: Ints | None = None,
) -> tuple[Program, NetworkColumns]:
    """Adds the flows f' after a contingency: ``A' f' = A' f + surplus`` in MW over the branches that remain,
    with their limits and angles. A branch that loses a circuit has the f' that all its circuits would carry.

    With (N,) zones it is a relaxation, which has only their balances, the flows between them and no angles.
    """
    grid, connectivity, dispatch = problem.grid, problem.connectivity, problem.dispatch
    limits, contingencies = problem.limits, problem.contingencies
    assert contingencies is not None
    cut_off, lost = (
        contingencies.cut_off(snapshot, number),
        contingencies.by_snapshot[snapshot].branches[[number]],
    )
    kept = 1.0 * (grid.present[snapshot] & ~cut_off[grid.from_node] & ~cut_off[grid.to_node])
    kept[lost.indices] *= 1 - lost.data
    there = kept > 0 if zone is None else (kept > 0) & (zone[grid.from_node] != zone[grid.to_node])
    first, flow_count = program.column_count, int(there.sum())
    flow = np.where(there, first + np.cumsum(there) - 1, -1)
    angle = first + flow_count + np.arange(grid.node_count)
    spread = np.full(grid.node_count, np.inf)
    spread[np.unique(connectivity.islands[connectivity.period[snapshot]], return_index=True)[1]] = 0.0
    most = np.where(limits.priced, np.inf, limits.after_outage(snapshot).after(number)[there] / kept[there])
    bounds = np.array([-most, most])
    if big_m is not None:
        bounds = np.clip(big_m.flow[:, snapshot, there], *bounds)
    program = program.with_columns(flow_count, *bounds)
    if zone is None:
        program = program.with_columns(grid.node_count, -spread, spread)

    ends = connectivity.graph.incidence[np.flatnonzero(there)].tocoo()
    left, constant = dispatch.in_columns(surplus(contingencies, snapshot, number), snapshot)
    left.resize((grid.node_count, program.column_count))
    columns = np.append(flow[there][ends.row], dispatch.flow[snapshot, there][ends.row])
    entries = np.append(ends.data * kept[there][ends.row], -ends.data), (np.tile(ends.col, 2), columns)
    balance, supplied = sparse.csr_array(entries, shape=left.shape) - left, np.flatnonzero(~cut_off)
    network = NetworkColumns(np.array([snapshot]), flow[None], angle[None])
    rows = np.unique(supplied if zone is None else zone[supplied], return_inverse=True)[1]
    members = sparse.csr_array(
        (np.ones(len(rows)), (rows, supplied)), (rows.max(initial=-1) + 1, len(cut_off))
    )
    program = program.with_equations(members @ balance, members @ constant)
    return program.with_rows(*define_priced_limits(problem, network, number, kept).values()), network


def angle_differences(
    problem: Problem, network: NetworkColumns, where: Flags, factor: Floats | float = 1.0
) -> Terms:
    starts, ends = network.angle[:, problem.grid.from_node], network.angle[:, problem.grid.to_node]
    return [(factor, starts[where]), (-factor, ends[where])]


def _switched(problem: Problem, network: NetworkColumns) -> tuple[Flags, Ints]:
    """Where a branch may be open, and the columns of those statuses."""
    groups = problem.connectivity.group[network.snapshots]
    where = (network.flow >= 0) & problem.rules.may_open[groups]
    return where, problem.rules.decisions.status[groups][where]


def _law(problem: Problem, network: NetworkColumns, where: Flags) -> tuple[Terms, Floats]:
    """The terms and the right-hand side of ``f - b (angle_from - angle_to) = -b shift``."""
    grid, branches = problem.grid, np.nonzero(where)[1]
    susceptance = grid.scaled_susceptance[branches]
    terms: Terms = [(1.0 * ~grid.is_coupler[branches], network.flow[where])]
    terms += angle_differences(problem, network, where, -susceptance)
    if (problem.dispatch.shift >= 0).any():
        terms.append((np.radians(susceptance), problem.dispatch.shift[network.snapshots][where]))
    return terms, -susceptance * grid.shift[network.snapshots][where]


def _either(name: str, terms: Terms, status: Ints, closed: Floats, opened: Floats) -> dict[str, Rows]:
    """The sum of the terms lies in the (2, rows) range `closed` at status 1, and in `opened` at status 0."""
    # An infinite range is left only on a branch that is held open, where it frees the row.
    big_m = np.subtract(opened, closed, out=np.zeros_like(opened), where=np.isfinite(opened))
    return {
        f"{name}_lower": Rows.of([*terms, (big_m[0], status)], lower=opened[0]),
        f"{name}_upper": Rows.of([*terms, (big_m[1], status)], upper=opened[1]),
    }
