"""The contingencies of one solution of the AC OPF: their worst flows, and how the dispatch moves those.

While the dispatch still changes, only the outages that may be some branch's worst are taken. The LODF tells
which: ``S + LODF * S_lost``.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np

from pp_switching.contingency.ac import AcScan, voltage_limits, voltage_violations
from pp_switching.contingency.analysis import Flows
from pp_switching.contingency.dc import Scan as DcScan
from pp_switching.core.grid import Floats, Ints
from pp_switching.core.limits import NO_OUTAGE
from pp_switching.formulation.ac_model import Linearised
from pp_switching.formulation.problem import Problem
from pp_switching.network.ac_grid import AcGrid
from pp_switching.network.controls import SetPoints
from pp_switching.network.factorisation import SingularNetworkError
from pp_switching.network.factors import LinearNetwork
from pp_switching.network.power_flow import AcPowerFlow

Fault = int | tuple[int, int]
"""A contingency that diverges, or the (side, node) of a voltage limit that some contingency passes."""
ANY_VOLTAGE = (-1, -1)
_SUSPECT, _SUSPECTS = 0.85, 2  # a share of the rating, and the outages taken for each branch beyond it
_MONITORED, _FORGOTTEN = 0.95, 0.85  # shares of the rating


@dataclass(frozen=True, eq=False)
class Scan:
    checked: list[int]  # contingencies whose power flow converges
    diverged: list[int]  # the others, whose flows an OPF estimates linearly
    worst: Floats  # (K,) the loading nearest to its rating or furthest past it, signed as the MW
    rating: Floats  # (K,) that rating
    cause: Ints  # (K,) that contingency
    side: Ints = field(default_factory=lambda: np.zeros(0, dtype=int))  # (K,) in an OPF
    faults: set[Fault] = field(default_factory=set)


class Outages:
    """`controls` are those of `Linearised`, and `angle` is by node."""

    def __init__(
        self, problem: Problem, snapshot: int, ac_grid: AcGrid, controls: Floats, angle: Floats
    ) -> None:
        self._problem, self._snapshot, self._ac_grid, self._controls = problem, snapshot, ac_grid, controls
        listed, count = problem.contingencies, problem.grid.node_count
        self._branch = np.full(1, -1) if listed is None else listed.branch
        active, _, size = controls[: 3 * count].reshape(3, -1)
        power = [1, 1j] @ controls[3 * count :].reshape(2, -1)
        given = SetPoints.of(ac_grid.ac, snapshot, power.real)
        set_points = replace(
            given,
            power=power,
            voltage=np.where(np.isnan(given.voltage), ac_grid.held_voltages(size), given.voltage),
            other_power=active - np.bincount(ac_grid.port_node, power.real, count),
        )
        start, self._voltage = np.column_stack([angle, size]), (size * np.exp(1j * angle))[ac_grid.first_node]
        if not (before := AcPowerFlow(ac_grid, set_points, start)).solve():
            before = AcPowerFlow(ac_grid, set_points, start)
        self._scan = AcScan(before, () if listed is None else listed.listed, problem.grid)
        self.after = self._scan.after

    @property
    def numbers(self) -> Ints:
        """Of all that can happen in this topology."""
        return np.flatnonzero(np.append(self._ac_grid.closed, True)[self._branch[:-1]])

    def _after_or_estimate(self, number: int) -> AcPowerFlow | None:
        if (flow := self.after(number)) is not None:
            return flow
        return flow if (flow := self._scan.unsolved(number)).estimate() else None

    def suspects(self) -> Ints:
        """The contingencies that may load some branch most, and near its rating."""
        ac_grid, numbers, limit = self._ac_grid, self.numbers, self._problem.limits.emergency[self._snapshot]
        screened = numbers[~np.append(ac_grid.fuses, True)[self._branch[numbers]]]
        if self._problem.contingencies is None:
            return numbers
        try:
            network = LinearNetwork(ac_grid.graph, self._problem.grid.susceptance, ac_grid.closed)
            factors = network.factors(ac_grid.closed)
        except SingularNetworkError:
            return numbers
        power = ac_grid.power(voltage := self._voltage)
        middle, loading = (power[0] - power[1]) / 2, ac_grid.loading(voltage, power).max(axis=0)
        worst, causes = np.zeros((0, len(limit))), np.zeros((0, len(limit)), dtype=int)
        scan = DcScan(self._problem.contingencies, self._snapshot, factors)
        idle = np.zeros(len(ac_grid.port_node))
        for active, reactive in zip(
            *(scan.flows(part, idle, screened) for part in (middle.real, middle.imag)), strict=True
        ):
            after, outages = np.hypot(active.flow, reactive.flow), active.contingencies
            after = np.vstack([worst, after])
            lost = np.vstack([causes, np.broadcast_to(outages[:, None], (len(outages), len(limit)))])
            top = np.argpartition(-after, min(_SUSPECTS, len(after) - 1), axis=0)[:_SUSPECTS]
            worst, causes = (np.take_along_axis(part, top, axis=0) for part in (after, lost))
        near = worst + loading - np.abs(middle) >= _SUSPECT * limit
        return np.union1d(causes[near], np.setdiff1d(numbers, screened))

    def scan(self, numbers: Ints, stopped: Callable[[], bool]) -> Scan | None:
        """None if it is stopped."""
        grid, ratings = self._problem.grid, self._problem.limits.after_outage(self._snapshot)
        branches, checked = np.arange(len(grid.branches)), []
        worst, highest = np.zeros((2, len(branches)))
        cause, side = np.full(len(branches), NO_OUTAGE), np.zeros(len(branches), dtype=int)
        extremes = np.tile([[np.inf], [-np.inf]], grid.node_count)
        for number in numbers.tolist():
            if stopped():
                return None
            if (flow := self._after_or_estimate(number)) is None:
                continue
            if not flow.is_estimate:
                checked.append(number)
                extremes[:] = np.fmin(extremes[0], flow.magnitude), np.fmax(extremes[1], flow.magnitude)
            (size,) = Flows(np.array([number]), branches, (signed := flow.flow)[None]).sizes(ratings)
            worse = size > highest
            highest[worse], worst[worse], cause[worse] = size[worse], signed[worse], number
            side[worse] = flow.loading[1, worse] > flow.loading[0, worse]
        limits = voltage_limits(grid, self._ac_grid.ac, self._snapshot)
        diverged = np.setdiff1d(numbers, checked).tolist()
        sides, nodes = np.nonzero(
            voltage_violations([np.where(np.isinf(extremes), np.nan, extremes)], limits)
        )
        faults = {*diverged, *zip(sides.tolist(), grid.origin[nodes].tolist(), strict=True)}
        return Scan(checked, diverged, worst, ratings.usual + np.abs(worst) - highest, cause, side, faults)

    def linearised(self, scan: Scan, monitored: Ints, stopped: Callable[[], bool]) -> Linearised | None:
        """The limits that were `monitored` and each branch's worst, where they are near their ratings."""
        near = np.flatnonzero((np.abs(scan.worst) > _MONITORED * scan.rating) & (scan.cause != NO_OUTAGE))
        rows = np.vstack([monitored, np.column_stack([scan.side[near], near, scan.cause[near]])])
        rows = np.unique(rows[np.isin(rows[:, 2], scan.checked + scan.diverged)], axis=0)
        limit = self._problem.limits.after_outage(self._snapshot).at(rows[:, 2], rows[:, 1])
        kept, count = np.zeros(len(rows), dtype=bool), self._problem.grid.node_count
        slopes, values = np.zeros((len(rows), 3, len(self._controls))), np.zeros((len(rows), 3))
        for number in np.unique(rows[:, 2]).tolist():
            if stopped():
                return None
            if (flow := self._after_or_estimate(number)) is None:
                continue
            here = (rows[:, 2] == number) & (flow.loading[*rows.T[:2]] > _FORGOTTEN * limit)
            kept |= here
            at, ac_grid = tuple(rows[here].T[:2]), flow.grid
            if not here.any():
                continue
            by_node = flow.responses(*at)[..., ac_grid.joint]
            by_node[:, :, 2] *= np.isin(np.arange(count), ac_grid.first_node)
            # A port that is lost, and the Mvar of one that holds a voltage, are the power flow's own to set.
            is_idle = [~flow.connected, ~flow.connected | ac_grid.ac.holds_voltage]
            by_port = -by_node[:, :, :2][..., ac_grid.port_node] * is_idle
            slopes[here] = np.concatenate(
                [part.reshape(len(part), 3, -1) for part in (by_node, by_port)], axis=2
            )
            power, size = flow.power[at], np.abs(flow.voltage)[ac_grid.ends[at]]
            values[here] = np.column_stack([power.real, power.imag, size])
        return Linearised(rows[kept], slopes[kept], (values - slopes @ self._controls)[kept])
