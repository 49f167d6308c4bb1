"""The AC scan: one power flow for each contingency, which starts from the state before it."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from pp_switching.contingency.analysis import Flows, OperatingPoint
from pp_switching.core.ac import AcNetwork
from pp_switching.core.grid import Flags, Floats, Grid, Ints
from pp_switching.core.limits import NO_OUTAGE, Contingency
from pp_switching.network.ac_grid import AcGrid
from pp_switching.network.controls import SetPoints
from pp_switching.network.power_flow import AcPowerFlow

_BLOCK = 32  # contingencies
_WITHIN = 1e-4  # per unit; a voltage that passes its limit by no more is within it


def without(ac_grid: AcGrid, contingency: Contingency, grid: Grid) -> AcGrid:
    """`grid` has the same nodes. What this cuts off is for the power flow to find."""
    branches, ports = np.array(contingency.branches, dtype=int), np.array(contingency.ports, dtype=int)
    if contingency.one_circuit:
        share = np.ones(len(ac_grid.closed))
        share[branches] -= 1 / grid.circuits[contingency.elements[0]]
        return replace(ac_grid, share_left=share)
    if contingency.nodes:
        ports = np.union1d(ports, np.flatnonzero(np.isin(grid.origin[ac_grid.port_node], contingency.nodes)))
    return ac_grid.without(branches, ports)


@dataclass(frozen=True, eq=False)
class AcScan:
    """The `listed` contingencies of the power flow `before`, which is on the nodes of `grid`."""

    before: AcPowerFlow
    listed: Sequence[Contingency]
    grid: Grid

    def unsolved(self, number: int) -> AcPowerFlow:
        ac_grid = self.before.grid
        return self.before.changed(
            ac_grid if number == NO_OUTAGE else without(ac_grid, self.listed[number], self.grid)
        )

    def after(self, number: int) -> AcPowerFlow | None:
        """None if it does not converge."""
        return flow if (flow := self.unsolved(number)).solve() else None

    def flows(self, contingencies: Ints) -> Iterator[Flows]:
        branches = np.arange(len(self.grid.branches))
        for first in range(0, len(contingencies), _BLOCK):
            numbers = contingencies[first : first + _BLOCK]
            flows = np.full((len(numbers), len(branches)), np.nan)
            voltages = np.full((len(numbers), self.grid.node_count), np.nan)
            for row, number in enumerate(numbers.tolist()):
                if (flow := self.after(number)) is not None:
                    flows[row], voltages[row] = flow.flow, flow.magnitude
            yield Flows(numbers, branches, flows, voltages)


@dataclass(frozen=True, eq=False)
class AcAnalysis:
    """A `ContingencyAnalysis`. `ac` has the stubs and the taps of the points that it is asked about."""

    ac: AcNetwork
    listed: Sequence[Contingency]

    def power_flow(self, point: OperatingPoint) -> AcPowerFlow | None:
        """With all in; None if it does not converge. A voltage that has no set-point is held as it is."""
        ac_grid = AcGrid.of(point.grid, self.ac, point.snapshot, point.closed, point.port_node)
        set_points, start = SetPoints.of(self.ac, point.snapshot, point.injection), None
        if point.voltage is not None:
            start = np.column_stack([np.angle(point.voltage), np.abs(point.voltage)])
            held = ac_grid.held_voltages(start[:, 1])
            voltage = np.where(np.isnan(set_points.voltage), held, set_points.voltage)
            set_points = replace(set_points, voltage=voltage)
        if point.reactive is not None:
            set_points = replace(set_points, power=set_points.power.real + 1j * point.reactive)
        return flow if (flow := AcPowerFlow(ac_grid, set_points, start)).solve() else None

    def flows(self, point: OperatingPoint, contingencies: Ints) -> Iterator[Flows]:
        if (before := self.power_flow(point)) is not None:
            return AcScan(before, self.listed, point.grid).flows(contingencies)
        branches, nodes = np.arange(len(point.closed)), np.full((1, point.grid.node_count), np.nan)
        return (Flows(number, branches, np.nan * branches[None], nodes) for number in contingencies[:, None])


def voltage_limits(grid: Grid, ac: AcNetwork, snapshot: int) -> Floats:
    """(2, N) per unit, as the network gives them: the narrowest of each node's buses, or 0 to inf."""
    limits, live = np.tile([[0.0], [np.inf]], grid.node_count), grid.bus_node >= 0
    for side, narrow in enumerate((np.maximum, np.minimum)):
        narrow.at(limits[side], grid.origin[grid.bus_node[live]], ac.voltage_limits[side, snapshot, live])
    return limits[:, grid.origin]


def voltage_violations(voltages: Iterable[Floats], limits: Floats) -> Flags:
    """(2, N) the lower and the upper limits that are passed in any of these (c, N) blocks of magnitudes."""
    passed = np.zeros(limits.shape, dtype=bool)
    for block in voltages:
        passed |= [(block < limits[0] - _WITHIN).any(axis=0), (block > limits[1] + _WITHIN).any(axis=0)]
    return passed
