"""The contingencies of one AC state, taken in turn by power flows.

Units keep their MW and the voltages that they hold, and the slacks make good the rest. On a large grid only
the outages that may be some branch's worst are taken. The LODF tells which: ``S + LODF * S_lost``.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from pp_switching.contingency.dc import Scan as DcScan
from pp_switching.contingency.losses import row_of
from pp_switching.core.grid import Complexes, Floats, Ints
from pp_switching.core.limits import NO_OUTAGE
from pp_switching.formulation.ac_model import Linearised, lost_ports
from pp_switching.formulation.problem import Problem
from pp_switching.network.ac_grid import AcGrid
from pp_switching.network.factorisation import SingularNetworkError
from pp_switching.network.factors import LinearNetwork
from pp_switching.opf.ac.newton import PowerFlow, SetPoints

ALL_OUTAGES = 3e5  # outages times branches, up to which every outage is taken
_SUSPECT, _SUSPECTS = 0.85, 2  # a share of the rating, and the outages taken for each branch beyond it
_MONITORED, _FORGOTTEN = 0.95, 0.85  # shares of the rating


@dataclass(frozen=True, eq=False)
class Scan:
    checked: list[int]  # contingencies whose power flow converges
    diverged: list[int]  # the others, whose flows are a linear estimate
    worst: Floats  # (K,) the highest loading after any of them, with the sign of the MW from the from end
    culprit: Ints  # (K,) that contingency
    side: Ints  # (K,)


class Outages:
    """`controls` are those of `Linearised`, `angle` is by node, and `slack_ports` has one for each island."""

    def __init__(
        self, problem: Problem, circuit: AcGrid, controls: Floats, angle: Floats, slack_ports: Ints
    ) -> None:
        self._problem, self._circuit, listed = problem, circuit, problem.contingencies
        self._branch = np.full(1, -1) if listed is None else listed.branch
        self._controls, self._lost, count = controls, lost_ports(problem), problem.grid.node_count
        active, reactive, size = controls[: 3 * count].reshape(3, -1)
        self._port_power = [1, 1j] @ controls[3 * count :].reshape(2, -1)
        self._island = circuit.graph.islands(circuit.closed)
        self._set_points = SetPoints(
            active + 1j * reactive,
            size * np.exp(1j * angle),
            np.isin(np.arange(count), circuit.port_node[circuit.ac.holds_voltage]),
            1.0 * np.isin(np.arange(count), circuit.port_node[slack_ports]),
            np.ones(count, dtype=bool),
        )
        self.voltages: dict[int, Complexes | None] = {}  # by node after each contingency taken

    @property
    def numbers(self) -> Ints:
        """Of all that can happen in this topology."""
        return np.flatnonzero(np.append(self._circuit.closed, True)[self._branch[:-1]])

    @property
    def are_few(self) -> bool:
        return len(self.numbers) * len(self._circuit.closed) <= ALL_OUTAGES

    def after(self, number: int) -> PowerFlow | None:
        """None if it does not converge."""
        if (start := self.voltages.get(number, self._set_points.voltage)) is None:
            return None
        flow = self._unsolved(number, start)
        self.voltages[number] = flow.voltage[flow.circuit.joint] if (converged := flow.solve()) else None
        return flow if converged else None

    def _after_or_estimate(self, number: int) -> PowerFlow | None:
        if (flow := self.after(number)) is not None:
            return flow
        flow = self._unsolved(number, self._set_points.voltage)
        return flow if flow.estimate() else None

    def _unsolved(self, number: int, start: Complexes) -> PowerFlow:
        circuit, set_points, none = self._circuit, replace(self._set_points, voltage=start), self._lost[:0]
        if self._branch[number] >= 0:
            circuit = circuit.without(self._branch[[number]], none)
        elif number != NO_OUTAGE and (listed := self._problem.contingencies) is not None:
            losses, node = listed.losses(0, circuit.closed), circuit.port_node
            lost, ports, ac = losses.branches[[number]], self._ports_lost(number), circuit.ac
            kept = np.ones(len(circuit.closed))
            kept[lost.indices] -= lost.data % 1
            circuit = replace(
                circuit,
                ac=replace(
                    ac,
                    impedance=ac.impedance / kept,
                    charging=ac.charging * kept,
                    current_scale=ac.current_scale,
                ),
            )
            circuit = circuit.without(lost.indices[lost.data == 1], ports)
            injection, holds = set_points.injection.copy(), ac.holds_voltage.copy()
            np.subtract.at(injection, node[ports], self._port_power[np.isin(self._lost, ports)])
            holds[ports], nodes = False, np.arange(len(injection))
            rows = np.unique(losses.share_row[slice(*losses.transfers.first[number : number + 2])])
            shares = np.bincount(node[losses.takers], losses.shares[rows].sum(axis=0), len(nodes))
            share = set_points.share * ~np.isin(self._island, self._island[shares > 0]) + shares
            cut_off = np.isin(self._problem.grid.origin, row_of(losses.cut_off, number))
            set_points = SetPoints(injection, start, np.isin(nodes, node[holds]), share, ~cut_off)
        return PowerFlow(circuit, set_points, self._island)

    def _ports_lost(self, number: int) -> Ints:
        assert self._problem.contingencies is not None
        transfers = self._problem.contingencies.by_snapshot[0].transfers
        return np.intersect1d(transfers.port[slice(*transfers.first[number : number + 2])], self._lost)

    def suspects(self, limit: Floats) -> Ints:
        """The contingencies that may load some branch most, and near its (K,) `limit`."""
        circuit, numbers = self._circuit, self.numbers
        screened = numbers[~np.append(circuit.fuses, True)[self._branch[numbers]]]
        if self._problem.contingencies is None:
            return numbers
        try:
            network = LinearNetwork(circuit.graph, self._problem.grid.susceptance, circuit.closed)
            factors = network.factors(circuit.closed)
        except SingularNetworkError:
            return numbers
        voltage = self._set_points.voltage[circuit.first_node]
        power = circuit.power(voltage)
        middle, loading = (power[0] - power[1]) / 2, circuit.loading(voltage, power).max(axis=0)
        worst, culprits = np.zeros((0, len(limit))), np.zeros((0, len(limit)), dtype=int)
        scan, idle = DcScan(self._problem.contingencies, 0, factors), np.zeros(len(circuit.port_node))
        for active, reactive in zip(
            *(scan.flows(part, idle, screened) for part in (middle.real, middle.imag)), strict=True
        ):
            after, outages = np.hypot(active.flow, reactive.flow), active.contingencies
            after = np.vstack([worst, after])
            lost = np.vstack([culprits, np.broadcast_to(outages[:, None], (len(outages), len(limit)))])
            top = np.argpartition(-after, min(_SUSPECTS, len(after) - 1), axis=0)[:_SUSPECTS]
            worst, culprits = (np.take_along_axis(own, top, axis=0) for own in (after, lost))
        near = worst + loading - np.abs(middle) >= _SUSPECT * limit
        return np.union1d(culprits[near], np.setdiff1d(numbers, screened))

    def scan(self, numbers: Ints, stopped: Callable[[], bool]) -> Scan | None:
        """None if it is stopped."""
        count = len(self._circuit.closed)
        checked: list[int] = []
        diverged: list[int] = []
        worst, culprit, side = np.zeros(count), np.full(count, NO_OUTAGE), np.zeros(count, dtype=int)
        for number in numbers.tolist():
            if stopped():
                return None
            flow = self._after_or_estimate(number)
            (diverged if flow is None or flow.is_estimate else checked).append(number)
            if flow is None:
                continue
            worse = (loading := flow.loading.max(axis=0)) > np.abs(worst)
            worst[worse] = np.copysign(loading, flow.power[0].real)[worse]
            culprit[worse], side[worse] = number, flow.loading.argmax(axis=0)[worse]
        return Scan(checked, diverged, worst, culprit, side)

    def linearised(
        self, scan: Scan, monitored: Ints, limit: Floats, stopped: Callable[[], bool]
    ) -> Linearised | None:
        """The limits that were `monitored` and each branch's worst, where they are near its (K,) `limit`."""
        near = np.flatnonzero((np.abs(scan.worst) > _MONITORED * limit) & (scan.culprit != NO_OUTAGE))
        rows = np.vstack([monitored, np.column_stack([scan.side[near], near, scan.culprit[near]])])
        rows = np.unique(rows[np.isin(rows[:, 2], scan.checked + scan.diverged)], axis=0)
        kept, count = np.zeros(len(rows), dtype=bool), self._problem.grid.node_count
        slopes, values = np.zeros((len(rows), 3, len(self._controls))), np.zeros((len(rows), 3))
        for number in np.unique(rows[:, 2]).tolist():
            if stopped():
                return None
            if (flow := self._after_or_estimate(number)) is None:
                continue
            here = (rows[:, 2] == number) & (flow.loading[*rows.T[:2]] > _FORGOTTEN * limit[rows[:, 1]])
            kept |= here
            at, circuit = tuple(rows[here].T[:2]), flow.circuit
            if not here.any():
                continue
            by_node = flow.responses(*at)[..., circuit.joint]
            by_node[:, :, 2] *= np.isin(np.arange(count), circuit.first_node)
            gone = np.isin(self._lost, self._ports_lost(number))
            by_port = -by_node[:, :, :2][..., circuit.port_node[self._lost]] * gone
            slopes[here] = np.concatenate(
                [own.reshape(len(own), 3, -1) for own in (by_node, by_port)], axis=2
            )
            power, size = flow.power[at], np.abs(flow.voltage)[circuit.ends[at]]
            values[here] = np.column_stack([power.real, power.imag, size])
        return Linearised(rows[kept], slopes[kept], (values - slopes @ self._controls)[kept])
