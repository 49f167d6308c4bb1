"""The AC scan: one power flow for each contingency, which starts from the state before it."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from pp_switching.contingency.analysis import Flows, OperatingPoint, violations, worst_by_branch
from pp_switching.core.ac import AcNetwork
from pp_switching.core.grid import Flags, Floats, Grid, Ints
from pp_switching.core.limits import NO_OUTAGE, Contingency, Ratings
from pp_switching.network.ac_grid import AcGrid
from pp_switching.network.controls import SetPoints
from pp_switching.network.power_flow import AcPowerFlow

_BLOCK = 32  # contingencies
WITHIN_VOLTAGE = 1e-4  # per unit; a voltage that passes its limit by no more is within it
NEWLY_PASSED = 1e-3  # per unit; every action moves every voltage, so a new violation takes this much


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


class Extremes(NamedTuple):
    """What is kept of a scan: the flows that pass their ratings, and at least each branch's worst."""

    checked: Ints  # the contingencies whose power flow converges
    diverged: Ints
    contingency: Ints  # (R,)
    branch: Ints  # (R,)
    flow: Floats  # (R,)
    voltage: Floats  # (2, N) the lowest and the highest; NaN where there is none
    cause: Ints  # (2, N) their contingencies

    @classmethod
    def none(cls, node_count: int) -> "Extremes":
        no, unknown = np.zeros(0, dtype=int), np.full((2, node_count), np.nan)
        return cls(no, no, no, no, np.zeros(0), unknown, np.full(unknown.shape, NO_OUTAGE))

    @classmethod
    def joined(cls, parts: Sequence["Extremes"]) -> "Extremes":
        *rows, voltages, causes = zip(*parts, strict=True)
        checked, diverged, contingency, branch, flow = map(np.concatenate, rows)
        return cls(
            checked, diverged, contingency, branch, flow, *outermost(np.array(voltages), np.array(causes))
        )

    def with_flows_of(self, other: "Extremes") -> "Extremes":
        """For the contingencies that diverge here."""
        rows = np.isin(other.contingency, self.diverged)
        names = "contingency", "branch", "flow"
        return self._replace(
            **{name: np.append(getattr(self, name), getattr(other, name)[rows]) for name in names}
        )

    def flows(self, branch_count: int) -> Iterator[Flows]:
        """With 0 for those that were not kept."""
        for first in range(0, len(self.checked), _BLOCK):
            numbers = np.sort(self.checked[first : first + _BLOCK])
            rows, flow = np.isin(self.contingency, numbers), np.zeros((len(numbers), branch_count))
            flow[np.searchsorted(numbers, self.contingency[rows]), self.branch[rows]] = self.flow[rows]
            yield Flows(numbers, np.arange(branch_count), flow)


def outermost(voltages: Floats, causes: Ints) -> tuple[Floats, Ints]:
    """(c, 2, N) to (2, N): the lowest and the highest."""
    rows = np.nan_to_num(voltages * [[1], [-1]], nan=np.inf).argmin(axis=0)[None]
    return np.take_along_axis(voltages, rows, 0)[0], np.take_along_axis(causes, rows, 0)[0]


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

    def magnitude(self, number: int, flow: AcPowerFlow) -> Floats:
        """(N,) per unit."""
        return flow.magnitude

    def flows(self, contingencies: Ints) -> Iterator[Flows]:
        branches = np.arange(len(self.grid.branches))
        for first in range(0, len(contingencies), _BLOCK):
            numbers = contingencies[first : first + _BLOCK]
            flows = np.full((len(numbers), len(branches)), np.nan)
            voltages = np.full((len(numbers), self.grid.node_count), np.nan)
            for row, number in enumerate(numbers.tolist()):
                if (flow := self.after(number)) is not None:
                    flows[row], voltages[row] = flow.flow, self.magnitude(number, flow)
            yield Flows(numbers, branches, flows, voltages)

    def extremes(self, contingencies: Ints, ratings: Ratings) -> Extremes:
        """Of some contingencies, which are few enough for all their flows to be held."""
        blocks = list(self.flows(contingencies))
        converged = np.concatenate([block.converged for block in blocks])
        worst, cause = worst_by_branch(blocks, ratings, np.full(len(ratings.usual), -np.inf))
        passed, found = violations(blocks, ratings, 0.0), np.flatnonzero(cause != NO_OUTAGE)
        voltages = np.vstack([block.voltage for block in blocks if block.voltage is not None])[
            :, None
        ].repeat(2, axis=1)
        return Extremes(
            contingencies[converged],
            contingencies[~converged],
            np.append(passed.contingency, cause[found]),
            np.append(passed.branch, found),
            np.append(passed.flow, worst[found]),
            *outermost(voltages, np.broadcast_to(contingencies[:, None, None], voltages.shape)),
        )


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


def voltage_violations(
    voltages: Iterable[Floats], limits: Floats, tolerance: float = WITHIN_VOLTAGE
) -> Flags:
    """(2, N) the lower and the upper limits that are passed in any of these (c, N) blocks of magnitudes."""
    passed = np.zeros(limits.shape, dtype=bool)
    for block in voltages:
        passed |= [(block < limits[0] - tolerance).any(axis=0), (block > limits[1] + tolerance).any(axis=0)]
    return passed
