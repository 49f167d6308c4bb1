"""The AC power flows of a result's dispatch, from which its checks take outages."""

from dataclasses import replace
from functools import lru_cache, partial

import numpy as np

from pp_switching.contingency.ac import AcScan
from pp_switching.contingency.curative_ac import ActedScan
from pp_switching.core.grid import Floats, element_id
from pp_switching.core.limits import NO_OUTAGE
from pp_switching.core.schedule import Schedule
from pp_switching.core.topology import Topology, only
from pp_switching.formulation.ac_snapshots import SplitGrid, ac_of
from pp_switching.formulation.naming import topology_named
from pp_switching.formulation.problem import Problem
from pp_switching.network.ac_grid import AcGrid
from pp_switching.opf.ac.fixed import PowerFlows
from pp_switching.opf.ac.outages import Outages
from pp_switching.result import Result
from pp_switching.results.curative import curative_named
from pp_switching.results.model import Model
from pp_switching.results.pricing import Pricer, port_power, shift_of

_KEPT_GRIDS = 8


def by_unit(result: Result, name: str, schedule: Schedule) -> Floats:
    """(S, U) a variable of the result for these units, and 0 for those that it lacks, as shunts in DC."""
    return result.data[name].reindex(unit=list(map(element_id, schedule.elements)), fill_value=0).to_numpy()


def switched_problem(problem: Problem, result: Result) -> Problem:
    """With the result's splits and taps."""
    return SplitGrid.of(problem, topology_named(problem, (), result.splits, result.taps)).problem


def ac_scans(model: Model, result: Result) -> list[AcScan | None]:
    """By snapshot, with no contingency listed; None without convergence. `model` must have been read for AC.

    The units of a DC result keep its MW, and hold the voltages that the network sets.
    """
    problem, ac, closed = model.problem, ac_of(model.problem), result.data["status"].to_numpy()
    split = switched_problem(problem, result)
    grid, port_node = replace(split.grid, shift=shift_of(result)), split.dispatch.port_node
    if ac.is_fixed:
        if not (result.power_flow.is_ac and result.objective.fixed_dispatch):
            schedule = replace(ac.schedule, set_point=ac.schedule.p_of(by_unit(result, "power", ac.schedule)))
            problem = replace(problem, ac=replace(ac, schedule=schedule))
        grids = [AcGrid.of(grid, ac_of(split), *row, port_node) for row in enumerate(closed)]
        solved = partial(PowerFlows(problem).of, origin=grid.origin)
        flows = [solved(ac_grid, at) for at, ac_grid in enumerate(grids)]
    else:
        held, topology = AcFlows(model, result), Pricer(model).topology_of(result)
        flows = [held.outages(topology, at).after(NO_OUTAGE) for at in range(len(closed))]
    return [None if flow is None else AcScan(flow, (), grid) for flow in flows]


def with_actions(scan: AcScan, model: Model, result: Result, snapshot: int) -> ActedScan:
    """With the result's curative actions after those contingencies that the scan lists."""
    problem, pricer = model.problem, Pricer(model)
    assert problem.curative is not None and problem.contingencies is not None
    taken = problem.curative.in_equipment(problem.rules, pricer.topology_of(result) - pricer.shifts)
    named = curative_named(problem, result, snapshot)
    by_lost = {frozenset(problem.contingencies.listed[at].elements): steps for at, steps in named.items()}
    groups = (frozenset(one.elements) for one in scan.listed)
    curative = {at: by_lost[lost] for at, lost in enumerate(groups) if lost in by_lost}
    equipment = replace(problem.curative.equipment.after(taken), snapshot=snapshot)
    return ActedScan(scan.before, scan.listed, scan.grid, equipment, curative)


class AcFlows:
    """The units keep an AC OPF's MW, Mvar and held voltages, in any topology of the problem."""

    def __init__(self, model: Model, result: Result) -> None:
        schedule, data, ac = model.declared.schedule, result.data, ac_of(model.problem)
        assert schedule is not None
        self.problem = problem = replace(model.problem, contingencies=None)
        self._shift = shift_of(result)
        self._split = lru_cache(_KEPT_GRIDS)(partial(SplitGrid.of, problem))
        self._answered = self._split(topology_named(problem, (), result.splits, result.taps))
        self._size, self._angle = _by_node(result, self._answered.problem.grid.node_count)
        units, power = len(schedule.elements), data["power"].to_numpy()
        self._active = port_power(result, schedule) + ac.port_admittance.real
        reactive = np.zeros_like(self._active)
        reactive[:, schedule.first_port] = data["reactive_power"].to_numpy()[:, :units]
        reactive -= ac.port_admittance.imag * self._size[:, self._answered.problem.dispatch.port_node] ** 2
        self._reactive = np.clip(reactive, *ac.reactive_range)
        # What the user's rows add to a balance is reported as further units.
        self._others = power[:, units:], data["node"].sel(bus=data["unit_bus"].to_numpy()[units:]).to_numpy()

    def _taps(self, topology: Topology) -> Topology:
        return frozenset(
            tap for tap in only(topology, "tap") if self.problem.rules.shifters[tap.position].has_taps
        )

    def outages(self, topology: Topology, snapshot: int) -> Outages:
        split = self._split(only(topology, "split") | self._taps(topology))
        problem, count = split.problem, split.problem.grid.node_count
        ac_grid = split.ac_grid(snapshot, problem.rules.decisions.statuses(topology))
        node = ac_grid.port_node
        known = dict(zip(self._answered.key.tolist(), range(len(self._answered.key)), strict=True))
        like = [known.get(*pair) for pair in zip(split.key.tolist(), split.origin.tolist(), strict=True)]
        size, holds = self._size[snapshot, like], ac_grid.ac.holds_voltage
        size[node[holds]] = self._size[snapshot, self._answered.problem.dispatch.port_node[holds]]
        active, reactive = self._active[snapshot], self._reactive[snapshot]
        injection = np.bincount(
            np.append(node, self._others[1]), np.append(active, self._others[0][snapshot]), count
        )
        controls = np.concatenate([injection, np.bincount(node, reactive, count), size, active, reactive])
        shift = self._shift[snapshot] - self._answered.problem.grid.shift[snapshot] + ac_grid.shift
        ac_grid = replace(ac_grid, shift=shift)
        return Outages(problem, snapshot, ac_grid, controls.astype(float), self._angle[snapshot, like])

    def loading(self, topology: Topology) -> Floats:
        """(S, K) with no outage; NaN where the power flow diverges."""
        loading = np.full(self._shift.shape, np.nan)
        for snapshot in range(len(loading)):
            if (flow := self.outages(topology, snapshot).after(NO_OUTAGE)) is not None:
                loading[snapshot] = flow.loading.max(axis=0)
        return loading


def _by_node(result: Result, count: int) -> tuple[Floats, Floats]:
    """(S, N) magnitudes and angles. A star point has no bus, so it gets a guess from a neighbour."""
    data = result.data
    values, node = np.full((2, data.sizes["snapshot"], count), np.nan), data["node"].to_numpy()
    for by_node, name in zip(values, ("voltage", "angle"), strict=True):
        by_node[:, node[node >= 0]] = data[name].to_numpy()[:, node >= 0]
        if result.splits:
            by_node[:, data["busbar_node"].to_numpy()] = data[f"busbar_{name}"].to_numpy()
    ends, across = np.array([data["from_node"], data["to_node"]]), data["angle_difference"].to_numpy()
    for (here, there), sign in ((ends, 1.0), (ends[::-1], -1.0)):
        missing = np.isnan(values[0, 0, here]) & ~np.isnan(values[0, 0, there])
        values[:, :, here[missing]] = values[:, :, there[missing]]
        values[1][:, here[missing]] = (values[1][:, there] + sign * across)[:, missing]
    return values[0], values[1]
