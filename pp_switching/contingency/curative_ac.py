"""The AC power flow that confirms curative actions, and anchors the linear state that ranks the next ones."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from pp_switching.contingency.ac import AcScan, voltage_violations, without
from pp_switching.contingency.actions import Equipment
from pp_switching.contingency.catalogue import Step
from pp_switching.contingency.columns import Linear
from pp_switching.contingency.curative import Flow
from pp_switching.contingency.states import State
from pp_switching.core.grid import Complexes, Flags, Floats, Ints
from pp_switching.core.limits import Contingency
from pp_switching.core.topology import Curative
from pp_switching.network.ac_grid import sum_at
from pp_switching.network.controls import SetPoints
from pp_switching.network.graph import Graph
from pp_switching.network.power_flow import AcPowerFlow

_IDLE, _ROUNDING = 1e-4, 1e-9  # MW


def anchored(state: State, flow: AcPowerFlow) -> Flow:
    """The linear state with that power flow's MW and Mvar, each the mean of a branch's two ends."""
    z, grid = _as_z(state.catalogue.linear, flow), flow.grid
    by_current = 1 / (flow.state[[grid.graph.from_node, grid.graph.to_node], 1] * grid.ac.current_scale)
    scale, size = np.where(grid.ac.limits_current, by_current.max(axis=0), 1.0), np.abs(flow.flow)
    scale = np.where(np.isfinite(scale) & (scale > 0), scale, 1.0)
    return Flow(replace(state, z=z), size, scale, size - scale * np.abs(z[: len(size)]))


def _as_z(linear: Linear, flow: AcPowerFlow) -> Complexes:
    grid, (angle, size), count = flow.grid, flow.state.T, len(flow.grid.closed)
    ports = flow.port_power - np.conj(grid.port_admittance) * size[grid.port_node] ** 2 * flow.connected
    power = flow.power
    if grid.fuses.any():
        power = grid.with_switches(power, sum_at(grid.port_node, ports, len(size)))
    start, end = np.hstack([[grid.graph.from_node, grid.graph.to_node], linear.ends[:, count:]])
    none = np.zeros(len(start) - count)
    across = angle[start] - angle[end] - np.append(grid.shift, none)
    across = across + 1j * (size[start] / np.append(grid.ac.ratio, none + 1) - size[end])
    return np.concatenate([(power[0] - power[1]) / 2, none, across[linear.open], ports])


def _from_dc_angles(failed: AcPowerFlow, magnitude: Floats) -> AcPowerFlow:
    """Another start. Nodes that are joined may have been too far apart for Newton's method."""
    grid = failed.grid.without(np.zeros(0, dtype=int), np.flatnonzero(~failed.connected))
    angle = AcPowerFlow(grid, failed.set_points).state[:, 0]
    return AcPowerFlow(grid, failed.set_points, np.column_stack([angle, magnitude]))


def _switched(
    equipment: Equipment,
    before: AcPowerFlow,
    start: AcPowerFlow,
    lost: Contingency,
    steps: Sequence[Step],
    set_points: SetPoints | None = None,
) -> tuple[AcPowerFlow, Ints]:
    """Not yet solved. With the node of `before` that each node stems from."""
    actions = [one for step in steps for one in step]
    at = equipment.snapshot
    count = equipment.grid.node_count
    (grid, port_node), ac_grid = equipment.switched(actions), before.grid
    moves_ends = any(action.kind in ("split", "move", "merge") for action in actions)
    ac_grid = replace(
        ac_grid,
        graph=Graph(grid.node_count, grid.from_node, grid.to_node) if moves_ends else ac_grid.graph,
        ac=equipment.switched_in_ac(ac_grid.ac, actions),
        closed=grid.closed & grid.present[at],
        shift=ac_grid.shift + (grid.shift[at] - equipment.grid.shift[at]),
        port_node=port_node,
    )
    origin = np.append(np.arange(count), grid.origin[count:])
    return start.changed(without(ac_grid, lost, grid), set_points or start.settled, origin), origin


def _solved(flow: AcPowerFlow, steps: Sequence[Step], magnitude: Floats) -> AcPowerFlow | None:
    joins = any(action.kind in ("close", "move", "merge") for step in steps for action in step)
    return flow if flow.solve() or (joins and (flow := _from_dc_angles(flow, magnitude)).solve()) else None


@dataclass(frozen=True, eq=False)
class ActedScan(AcScan):
    """Of C contingencies, number C + c is the state after c and its actions."""

    equipment: Equipment
    curative: Curative

    def after(self, number: int) -> AcPowerFlow | None:
        if (first := number - len(self.listed)) < 0:
            return super().after(number)
        if (start := super().after(first)) is None:
            return None
        flow, origin = _switched(self.equipment, self.before, start, self.listed[first], self.curative[first])
        return _solved(flow, self.curative[first], start.state[origin, 1])

    def magnitude(self, number: int, flow: AcPowerFlow) -> Floats:
        """A station that the actions split has that of its busbar which is further from 1 per unit."""
        size, steps = flow.magnitude.copy(), self.curative.get(number - len(self.listed), ())
        split = sorted(action.position for step in steps for action in step if action.kind == "split")
        for busbar, at in enumerate(split, self.grid.node_count):
            if abs(size[busbar] - 1) > abs(size[node := self.equipment.stations[at].node] - 1):
                size[node] = size[busbar]
        return size[: self.grid.node_count]


class AcTrials:
    """A `PowerFlow` for one contingency. `before` has all in, and `after` is None if that diverges."""

    def __init__(
        self,
        before: AcPowerFlow,
        after: AcPowerFlow | None,
        lost: Contingency,
        voltage_limits: Floats,
        as_powsybl: bool = False,
    ) -> None:
        self._before, self._after, self._lost, self._as_powsybl = before, after, lost, as_powsybl
        # A limit that is passed already cannot be newly passed.
        violated = voltage_violations([(after or before).magnitude[None]], voltage_limits)
        self._limits = np.where(violated, [[0.0], [np.inf]], voltage_limits)

    def __call__(self, steps: Sequence[Step], state: State, redispatch: Floats | None) -> Flow | None:
        if not steps and redispatch is None:
            return Flow(state, None) if self._after is None else anchored(state, self._after)
        equipment, start = state.catalogue.linear.equipment, self._after or self._before
        given = None if redispatch is None else self._redispatched(start, redispatch, equipment.snapshot)
        flow, origin = _switched(equipment, self._before, start, self._lost, steps, given)
        if self._after is not None and (self._after.connected & ~flow.connected).any():
            return None
        if (solved := _solved(flow, steps, start.state[origin, 1])) is None:
            return Flow(state, None)
        size, limits = solved.magnitude, self._limits[:, origin]
        side, node = np.nonzero(voltage_violations([size[None]], limits))
        excess = np.abs(size[node] / limits[side, node] - 1).max(initial=0.0)
        return anchored(state, solved)._replace(voltage_excess=float(excess))

    def _redispatched(self, start: AcPowerFlow, change: Floats, snapshot: int) -> SetPoints:
        """PowSyBl shares the imbalance anew from the targets, among the units that then run."""
        given, ac = start.settled, start.grid.ac
        if not (self._as_powsybl and given.distributed):
            return replace(given, power=given.power + change)
        before = ac.schedule.injection(np.nan_to_num(ac.schedule.set_point))[snapshot]
        targets, shares = before + change, given.weight > 0
        usual = given.capacity * (
            np.median(given.weight[shares] / given.capacity[shares]) if shares.any() else 0.0
        )
        # One that has no weight although it runs is barred from sharing, wherever it is set.
        is_barred = _runs(before, given.power_range) | np.isin(
            ac.schedule.port_unit, ac.schedule.never_sharing
        )
        weight = np.where(shares | is_barred, given.weight, usual)
        weight = np.where(change != 0, weight * _runs(targets, given.power_range), given.weight)
        return replace(SetPoints.of(ac, snapshot, targets), weight=weight)


def _runs(power: Floats, power_range: Floats) -> Flags:
    """(P,) neither idle nor outside its limits."""
    least, most = power_range
    return (np.abs(power) > _IDLE) & (power > least - _ROUNDING) & (power < most + _ROUNDING)
