"""Point-to-point financial transmission rights, sold on the unswitched grid and settled at a result's LMPs.

A portfolio is the (N,) MW that its rights inject at the nodes. It is held in every snapshot, so it is
*simultaneously feasible* if its flows keep every limit of every snapshot, after each listed outage too.
"""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr
from scipy import sparse
from scipy.optimize import linprog

from pp_switching.contingency.dc import Scan
from pp_switching.contingency.losses import Contingencies
from pp_switching.contingency.ratings import lost_with_circuit
from pp_switching.core.grid import Element, Flags, Floats, Grid, Ints
from pp_switching.core.limits import NO_OUTAGE, Contingency, Ratings
from pp_switching.core.tables import Outages, branches_of
from pp_switching.errors import InputError, NoSolutionError
from pp_switching.market.settlement import total
from pp_switching.network.factors import Factors, LinearNetwork
from pp_switching.network.graph import Graph

_TOLERANCE = 1e-6  # relative, and MW
_ROWS_AT_ONCE = 500
_Tripped = tuple[tuple[Element, ...], list[int] | None, float]


@dataclass(frozen=True, eq=False)
class _Network:
    """The snapshots that have the same branches built and the same phase shifts."""

    factors: Factors
    island: Ints  # (N,)
    anchors: Ints
    loop_flow: Floats  # (K,) MW that phase shifts drive with no injection at all
    limit: Floats  # (K,) the lowest of these snapshots
    emergency: Ratings
    scan: Scan

    def flow(self, injection: Floats) -> Floats:
        angles = self.factors.angles(injection[None])[0]
        return self.factors.susceptance * self.factors.across(angles) + self.loop_flow

    def worst_after_outage(self, flow: Floats) -> tuple[Floats, Floats, Ints]:
        """(K,) the flow on each branch after its worst contingency, its limit then, and that contingency."""
        worst, cause = self.scan.worst(flow, flow[:0], self.emergency, np.full(len(flow), -np.inf))
        limit, found = self.emergency.usual.copy(), np.flatnonzero(cause != NO_OUTAGE)
        limit[found] = self.emergency.at(cause[found], found)
        return np.abs(worst), limit, cause


class Auction:
    """The grid that rights are sold on: a result's, with no branch switched.

    A right names no unit, so the contingencies that lose one, or cut off a bus, are `left_out`.
    """

    def __init__(self, data: xr.Dataset, outages: Outages | None) -> None:
        if "branch_capacity" in data and (extendable := data["branch_capacity"].notnull().to_numpy()).any():
            raise InputError(
                f"{data['branch'].to_numpy()[extendable][0]} is extendable, so it has no rating to sell "
                "rights on. Fix the capacities first, with apply."
            )
        self.bus_node: Ints = data["unsplit_node" if "busbar" in data.dims else "node"].to_numpy()
        ends = data["from_node"].to_numpy(), data["to_node"].to_numpy()
        if "busbar" in data.dims:
            origin = np.append(np.arange(int(data["busbar_node"].min())), data["busbar_origin"])
            ends = origin[ends[0]], origin[ends[1]]
        self.graph = Graph(int(np.concatenate([self.bus_node, *ends]).max()) + 1, *ends)
        shift, limit = data["shift"].to_numpy(), data["limit"].to_numpy()
        built = data["built"].to_numpy() if "built" in data else np.ones(shift.shape, dtype=bool)
        closed: Flags = built & data["was_closed"].to_numpy()
        self.left_out: dict[tuple[Element, ...], None] = {}
        emergency = data["emergency_limit"].to_numpy() if "emergency_limit" in data else limit
        _, first, which = np.unique(
            np.hstack([closed, shift]), axis=0, return_index=True, return_inverse=True
        )
        self._networks = []
        for number, row in enumerate(first):
            linear = LinearNetwork(self.graph, data["susceptance"].to_numpy(), closed[row])
            factors = linear.factors(closed[row])
            loop_flow = factors.power_flow(np.zeros((1, self.graph.node_count)), shift[[row]])[0][0]
            grid = Grid.of_branches(self.graph.node_count, *ends, data["susceptance"].to_numpy(), closed[row])
            normal, after = (each[which.ravel() == number].min(axis=0) for each in (limit, emergency))
            contingencies, ratings = self._contingencies(grid, _tripped(data, outages), after)
            scan = Scan(contingencies, 0, factors)
            self._networks.append(
                _Network(factors, linear.island, linear.anchors, loop_flow, normal, ratings, scan)
            )

    def _contingencies(
        self, grid: Grid, tripped: Iterable[_Tripped], emergency: Floats
    ) -> tuple[Contingencies, Ratings]:
        listed, circuits, bridges = (
            list[Contingency](),
            dict[Element, float](),
            self.graph.bridges(grid.closed),
        )
        nodes = self.bus_node[self.bus_node >= 0]

        def parts(lost: list[int]) -> int:
            closed = grid.closed & ~np.isin(np.arange(len(bridges)), lost)
            return len(np.unique(self.graph.islands(closed)[nodes]))

        for elements, branches, count in tripped:
            lost = [branch for branch in branches or () if grid.closed[branch]]
            cuts_off = parts(lost) > parts([]) if len(lost) > 1 else bridges[lost].any()
            if branches is None or (cuts_off and count == 1):
                self.left_out[elements] = None
            elif lost:
                listed.append(Contingency((grid.branches[lost[0]],), tuple(lost), one_circuit=count > 1))
                circuits |= {grid.branches[lost[0]]: count} if count > 1 else {}
        grid = replace(grid, circuits=circuits)
        return Contingencies.of(listed, grid), Ratings(emergency, lost_with_circuit(emergency, grid, listed))

    def zones(self) -> Ints:
        """(N,) equal for nodes that AC branches join in every snapshot."""
        islands = np.column_stack([network.island for network in self._networks])
        return np.unique(islands, axis=0, return_inverse=True)[1].ravel()

    def injection(self, source: Ints, sink: Ints, megawatts: Floats) -> Floats:
        """From positions of buses."""
        injection = np.zeros(self.graph.node_count)
        np.add.at(injection, self.bus_node[source], megawatts)
        np.subtract.at(injection, self.bus_node[sink], megawatts)
        return injection

    def loading(self, injection: Floats) -> Floats:
        """(K,) the highest share of a limit that the portfolio uses. It is feasible if none exceeds 1."""
        shares = []
        for network in self._networks:
            flow = network.flow(injection)
            for used, limit in ((np.abs(flow), network.limit), network.worst_after_outage(flow)[:2]):
                beyond_nothing = np.where(used > _TOLERANCE, np.inf, 0.0)
                shares.append(np.divide(used, limit, out=beyond_nothing, where=limit > 0))
        return np.max(shares, axis=0)

    def is_feasible(self, injection: Floats) -> bool:
        return bool((self.loading(injection) <= 1 + _TOLERANCE).all())

    def dearest(self, bus_value: Floats) -> tuple[float, Floats | None]:
        """The highest payout of any feasible portfolio, and its injections.

        ``max -value @ q`` with ``q = A' B A angles`` and ``|B A angles + loop_flow| <= limit`` in each
        period. The payout is inf where unrated branches leave it unbounded, and NaN where no portfolio is
        feasible.

        Args:
            bus_value: (B,) the LMPs, summed over the snapshots with their weights.
        """
        count, networks = self.graph.node_count, self._networks
        is_traded = (self.bus_node >= 0) & np.isfinite(bus_value)
        firsts = np.cumsum([count, *(network.factors.base.size for network in networks)])
        value, bounds = np.zeros(count), np.zeros((firsts[-1], 2))
        value[self.bus_node[is_traded]] = bus_value[is_traded]
        bounds[self.bus_node[is_traded]] = bounds[count:] = -np.inf, np.inf
        flows, balance = [], []
        for first, network in zip(firsts, networks, strict=False):
            base, susceptance = network.factors.base, network.factors.susceptance
            # Angles are scaled so that the coefficients are near 1.
            angles = sparse.eye_array(base.size, len(bounds), k=first) / (
                np.abs(susceptance).max(initial=0) or 1.0
            )
            across = Graph(base.size, base.starts, base.ends).incidence @ angles
            flows.append(sparse.csr_array(sparse.diags_array(susceptance) @ across))
            balance.append(self.graph.incidence.T @ flows[-1] - sparse.eye_array(count, len(bounds)))
            balance.append(
                sparse.csr_array(base.matrix @ angles)[
                    np.append(network.anchors, np.arange(count, base.size))
                ]
            )
        rows = [
            (flow, network.loop_flow, network.limit) for flow, network in zip(flows, networks, strict=True)
        ]
        objective = np.r_[value / (np.abs(value).max() or 1.0), np.zeros(len(bounds) - count)]
        added: set[tuple[int, int, int]] = set()
        while True:
            status, solution = _solve(objective, rows, sparse.vstack(balance), bounds)
            if solution is None:
                return status, None
            injection = solution[:count]
            if not (broken := self._broken_outage_rows(injection, flows, added)):
                return float(-value @ injection), injection
            rows += broken

    def _broken_outage_rows(
        self, injection: Floats, flows: list[sparse.csr_array], added: set[tuple[int, int, int]]
    ) -> list[tuple[sparse.csr_array, Floats, Floats]]:
        rows = []
        for number, (network, matrix) in enumerate(zip(self._networks, flows, strict=True)):
            worst, limit, cause = network.worst_after_outage(network.flow(injection))
            broken = np.flatnonzero(worst > limit + _TOLERANCE)
            new = np.array(
                [k for k in broken if (number, k, cause[k]) not in added][:_ROWS_AT_ONCE], dtype=int
            )
            if len(new):
                added.update((number, int(k), int(cause[k])) for k in new)
                terms = network.scan.terms(cause[new], new).tocsr()
                offset = network.loop_flow[new] + terms @ network.loop_flow
                rows.append((matrix[new] + terms @ matrix, offset, limit[new]))
        return rows

    def rights(self, injection: Floats) -> list[tuple[int, int, float]]:
        """(source, sink, MW) with these injections, by positions of buses: the largest are paired first."""
        bus_of = {node: bus for bus, node in reversed(list(enumerate(self.bus_node.tolist())))}
        zones, left, rights = self.zones(), injection.copy(), []
        for zone in np.unique(zones):
            nodes = np.flatnonzero(zones == zone)
            while True:
                source, sink = nodes[left[nodes].argmax()], nodes[left[nodes].argmin()]
                if (megawatts := min(left[source], -left[sink])) <= 1e-9:
                    break
                rights.append((bus_of[source], bus_of[sink], float(megawatts)))
                left[[source, sink]] += -megawatts, megawatts
        return rights


def _tripped(data: xr.Dataset, outages: Outages | None) -> Iterator[_Tripped]:
    """As in `Outages.tripped`, for every contingency and with its elements."""
    if outages is not None:
        position = {branch: at for at, branch in enumerate(branches_of(data))}
        further = {number: (branches, circuits) for number, branches, circuits in outages.tripped}
        for number, elements in enumerate(outages.listed):
            named = [position[one] for one in elements] if all(one in position for one in elements) else None
            yield elements, *further.get(number, (named, 1.0))


def _solve(
    objective: Floats,
    rows: list[tuple[sparse.csr_array, Floats, Floats]],
    balance: sparse.sparray,
    bounds: Floats,
) -> tuple[float, Floats | None]:
    """Each of `rows` is (matrix, offset, limit), for ``|matrix @ x + offset| <= limit``."""
    offset, limit = (np.concatenate([row[part] for row in rows]) for part in (1, 2))
    rated = np.flatnonzero(np.isfinite(limit))
    matrix = sparse.vstack([row[0] for row in rows], format="csr")[rated]
    room = np.r_[(limit - offset)[rated], (limit + offset)[rated]]
    for presolve in (True, False):  # presolve may not tell an unbounded LP from an infeasible one
        answer = linprog(
            objective,
            sparse.vstack([matrix, -matrix]),
            room,
            balance,
            np.zeros(balance.shape[0]),
            bounds,
            options={"presolve": presolve},
        )
        if answer.status == 0:
            return answer.fun, answer.x
    if answer.status not in (2, 3):
        raise NoSolutionError(f"The LP for the worst FTR portfolio failed: {answer.message}")
    return np.nan if answer.status == 2 else np.inf, None


def refuse_equipment(options: Mapping[str, Any]) -> None:
    """For the options of a run or of a result."""
    if options.get("shiftable") is not None or options.get("taps"):
        raise InputError(
            "FTRs do not work together with shiftable or taps, as rights are sold at fixed phase shifts. "
            "Leave that out, or apply the result and study that network."
        )


def settled_prices(data: xr.Dataset) -> Floats:
    """(B,) the LMPs, summed with their weights. All buses of a split station have its first busbar's."""
    value = total(data, "lmp")
    for node in data["busbar_origin"].to_numpy() if "busbar" in data.dims else ():
        value[data["unsplit_node"].to_numpy() == node] = value[np.argmax(data["node"].to_numpy() == node)]
    return value


def shortfall(payout: float, rent: float) -> float:
    """What the congestion rent lacks to pay the rights in full. The solver's noise counts as nothing."""
    return 0.0 if payout - rent <= _TOLERANCE * (abs(rent) + 1) else payout - rent


def prorating_factor(payouts: Floats, rent: float) -> float:
    """The share of their claim that holders get. Rights with a negative payout still pay in full."""
    if not shortfall(payouts.sum(), rent):
        return 1.0
    claims, collected = payouts[payouts > 0].sum(), rent - payouts[payouts < 0].sum()
    return float(max(collected, 0.0) / claims) if claims else 0.0
