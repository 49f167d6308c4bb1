"""The AC dispatch of any topology of one problem, and the AC power flows of a result's dispatch."""

import math
from dataclasses import replace
from functools import cached_property, lru_cache, partial

import numpy as np

from pp_switching.core.clock import Clock
from pp_switching.core.equipment import Split
from pp_switching.core.grid import Element, Floats
from pp_switching.core.limits import NO_OUTAGE, Contingencies
from pp_switching.core.topology import UNSWITCHED, Topology, only
from pp_switching.formulation.ac_model import lost_ports
from pp_switching.formulation.ac_snapshots import SplitGrid, ac_of
from pp_switching.formulation.naming import topology_named
from pp_switching.opf.ac.optimum import AcOptimum
from pp_switching.opf.ac.outages import Outages
from pp_switching.result import Result
from pp_switching.results.assembly import Posed, Priced, price_ac
from pp_switching.runtime.process_settings import one_blas_thread
from pp_switching.solve.ac_driver import AcDriver
from pp_switching.verify.pricing import Pricer, shift_of

_KEPT_GRIDS = 8


def pricer_for(posed: Posed, like: Result | None = None) -> Pricer:
    return (AcPricer if posed.options.power_flow.is_ac else Pricer)(posed, like)


class AcPricer(Pricer):
    """Each solve runs to its end, and finding no solution counts as infeasible.

    So does a contingency whose power flow diverges, unless it does in the unswitched grid or in `like` too.
    """

    @cached_property
    def _driver(self) -> AcDriver:
        clock, options = Clock(), replace(self.posed.options, threads=1)
        driver = AcDriver(self.problem, self.posed.declared.slack_ports, options, clock, clock)
        if self._like is not None and "ac_outages" in self._like.stats:
            driver.opf.tolerate(self._like.stats["ac_outages"]["diverged"])
        return driver

    def _solved(self, topology: Topology) -> AcOptimum | None:
        if not self.problem_of(topology).connectivity.holds_together(self.statuses(topology)):
            return None
        with one_blas_thread:
            return self._driver.dispatch(topology)

    def cost(self, topology: Topology, seconds: float | None = None) -> float:
        if topology not in self._costs:
            self._costs[topology] = math.inf if (optimum := self._solved(topology)) is None else optimum.cost
        return self._costs[topology]

    def priced(self, topology: Topology, seconds: float | None = None) -> Priced | None:
        if (optimum := self._solved(topology)) is None:
            return None
        priced = price_ac(self.posed, self._driver, optimum)
        self.posed.adapter.complete(*priced)
        return priced


class AcFlows:
    """The units keep the result's MW, Mvar and held voltages, in any topology of the posed problem."""

    def __init__(self, posed: Posed, result: Result, contingencies: Contingencies | None = None) -> None:
        schedule, data, ac = posed.declared.schedule, result.data, ac_of(posed.problem)
        assert schedule is not None
        self.problem = problem = replace(posed.problem, contingencies=contingencies)
        self._slack_ports, self._shift = posed.declared.slack_ports, shift_of(result)
        self._split = lru_cache(_KEPT_GRIDS)(partial(SplitGrid.of, problem))
        self._own = self._split(topology_named(problem, (), result.splits))
        self._size, self._angle = _by_node(result, self._own.problem.grid.node_count)
        units, power = len(schedule.elements), data["power"].to_numpy()
        self._active = schedule.injection(schedule.p_of(power[:, :units])) + ac.port_admittance.real
        reactive = np.zeros_like(self._active)
        reactive[:, schedule.first_port] = data["reactive_power"].to_numpy()[:, :units]
        reactive -= ac.port_admittance.imag * self._size[:, self._own.problem.dispatch.port_node] ** 2
        self._reactive = np.clip(reactive, *ac.reactive_range)
        # What the user's rows add to a balance is reported as further units.
        self._others = power[:, units:], data["node"].sel(bus=data["unit_bus"].to_numpy()[units:]).to_numpy()

    def named(self, action: Element | Split) -> Topology:
        if isinstance(action, Split):
            return topology_named(self.problem, (), [action])
        return topology_named(self.problem, [action])

    def outages(self, topology: Topology, snapshot: int) -> Outages:
        split = self._split(only(topology, "split"))
        problem, count = split.problem, split.problem.grid.node_count
        circuit = split.circuit(snapshot, problem.rules.decisions.statuses(topology))
        node, lost = circuit.port_node, lost_ports(problem)
        known = dict(zip(self._own.key.tolist(), range(len(self._own.key)), strict=True))
        like = [known.get(*pair) for pair in zip(split.key.tolist(), split.origin.tolist(), strict=True)]
        size, holds = self._size[snapshot, like], circuit.ac.holds_voltage
        size[node[holds]] = self._size[snapshot, self._own.problem.dispatch.port_node[holds]]
        active, reactive = self._active[snapshot], self._reactive[snapshot]
        injection = np.bincount(
            np.append(node, self._others[1]), np.append(active, self._others[0][snapshot]), count
        )
        controls = np.concatenate(
            [injection, np.bincount(node, reactive, count), size, active[lost], reactive[lost]]
        )
        circuit = replace(circuit, shift=self._shift[snapshot])
        return Outages(
            problem, circuit, controls.astype(float), self._angle[snapshot, like], self._slack_ports
        )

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
    for own, name in zip(values, ("voltage", "angle"), strict=True):
        own[:, node[node >= 0]] = data[name].to_numpy()[:, node >= 0]
        if result.splits:
            own[:, data["busbar_node"].to_numpy()] = data[f"busbar_{name}"].to_numpy()
    ends, across = np.array([data["from_node"], data["to_node"]]), data["angle_difference"].to_numpy()
    for (here, there), sign in ((ends, 1.0), (ends[::-1], -1.0)):
        missing = np.isnan(values[0, 0, here]) & ~np.isnan(values[0, 0, there])
        values[:, :, here[missing]] = values[:, :, there[missing]]
        values[1][:, here[missing]] = (values[1][:, there] + sign * across)[:, missing]
    return values[0], values[1]


def at_set_points(posed: Posed) -> Result:
    """The unswitched power flow of a problem whose dispatch is fixed."""
    intact = replace(posed, problem=replace(posed.problem, contingencies=None))
    clock = Clock()
    driver = AcDriver(intact.problem, posed.declared.slack_ports, posed.options, clock, clock)
    return price_ac(intact, driver, driver.evaluate(UNSWITCHED))[1]
