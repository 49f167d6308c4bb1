"""Ranks the ways to split a station, by the update of `contingency.update`.

They are ranked at the present dispatch first, and the best are then judged in the reduced model, as openings
are.
"""

from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy import sparse

from pp_switching.contingency.dc import Scan
from pp_switching.contingency.losses import Contingencies
from pp_switching.contingency.update import Bays, barred_cuts, holds_together, transaction_after_outage
from pp_switching.core.grid import Flags, Floats, Ints
from pp_switching.core.limits import NO_OUTAGE
from pp_switching.formulation.problem import Problem
from pp_switching.formulation.program import pick
from pp_switching.network.factorisation import SingularNetworkError
from pp_switching.network.factors import Factors
from pp_switching.network.stations import Station, with_split
from pp_switching.opf.monitoring import (
    OVERLOAD,
    is_flow_range,
    limit_range,
    lost_branch,
    worst_limits,
)
from pp_switching.opf.optimum import Optimum
from pp_switching.screening.flips import LimitFlows, PostContingency
from pp_switching.screening.openings import change_in_cost
from pp_switching.screening.reduced_model import ReducedModels

_WATCHED = 40  # limits of normal operation, and as many that are monitored, for the first ranking
_PENALTIES = np.array([0.05, 0.5, 5.0])  # of a new overload, in times the largest dual
_SAMPLES, _CLIMBERS, _CLIMBS = 300, 12, 5  # in a station that is too large to list


class _Bays(Bays):
    """With what they do to monitored limits."""

    def effect(self, limits: LimitFlows) -> Floats:
        """(G, R) MW on each limit per unit of t."""
        return self.change[:, limits.monitored[:, 1]] + limits.lodf * self.change[:, limits.lost]

    def changes(self, moved: Floats, limits: LimitFlows, states: PostContingency) -> Floats:
        """(C, R) MW by which the splits change the limited flows, each after its outage."""
        lost = limits.lost
        on_lost = moved @ self.change[:, lost]
        # By symmetry, what a split does to the lost branch says what its loss does to the coupler.
        onto_coupler = on_lost * (self.scale / self._factors.base.susceptance[lost] / limits.slopes)
        coupler_flow = (moved @ self.coupler_flow)[:, None]
        if len(states.change) > 1:
            by_bay = self.signs @ states.change[:, self.branches].T
            np.subtract.at(by_bay, self.station.port_bay, states.port_change[:, self.station.ports].T)
            coupler_flow = coupler_flow + moved @ by_bay[:, limits.other]
        return (moved @ self.effect(limits)) * transaction_after_outage(
            self.slope(moved), coupler_flow, on_lost, onto_coupler, self._flow[lost]
        )


class SplitScreen:
    """For one snapshot of one optimum."""

    def __init__(
        self, problem: Problem, optimum: Optimum, snapshot: int, factors: Factors, models: ReducedModels
    ) -> None:
        self._problem, self._optimum, self._snapshot = problem, optimum, snapshot
        self._factors, self._models, self._flow = factors, models, optimum.flow[snapshot]
        self._states = PostContingency(problem, optimum, snapshot, factors)
        self._bays: dict[Station, _Bays] = {}
        known, limits = optimum.monitored, problem.limits
        kept = (known[:, 0] == snapshot) & ~is_flow_range(known) & factors.closed[known[:, 1]]
        kept = np.flatnonzero(kept & np.append(factors.closed, True)[lost_branch(problem, known)])
        kept = kept[np.argsort(known[kept, 1], kind="stable")]
        self._known, self._duals = self._states.at(known[kept]), optimum.monitored_duals[kept]
        self._emergency, lost = limits.emergency[snapshot], problem.contingencies
        self._outage = np.full(len(factors.closed), NO_OUTAGE) if lost is None else lost.of_branch
        self._room = models.flow_range(optimum, snapshot) - self._flow
        self._flow_duals = pick(optimum.reduced_costs, problem.dispatch.flow[snapshot], 0.0)
        self._price = np.where(limits.hard[0, snapshot], *problem.excess_price[::-1, snapshot])
        self._free_room = np.where(self._flow_duals == 0, self._room, [[-np.inf], [np.inf]])
        if limits.priced:
            self._free_room[:, known[kept][known[kept, 2] == NO_OUTAGE, 1]] = [[-np.inf], [np.inf]]

    def _of(self, station: Station) -> _Bays:
        if station not in self._bays:
            self._bays[station] = _Bays(station, self._factors, self._flow, self._states.injection)
        return self._bays[station]

    def _with_own_outages(self, bays: _Bays, rows: Ints) -> tuple[LimitFlows, Floats]:
        """Those known limits, and those of the station's branches after another's loss, with duals."""
        local, known, outages = (
            bays.branches,
            self._known.monitored,
            self._outage[bays.branches] != NO_OUTAGE,
        )
        if not outages.any():
            return self._known[rows], self._duals[rows]
        rows = np.union1d(rows, np.flatnonzero(np.isin(known[:, 1], local)))
        watched, lost = np.nonzero(
            (local[:, None] != local) & outages & np.isfinite(self._emergency[local, None])
        )
        added = self._states.at(
            np.column_stack(np.broadcast_arrays(self._snapshot, local[watched], self._outage[local[lost]], 0))
        )
        limits = self._known[rows] + added
        order = np.argsort(limits.monitored[:, 1], kind="stable")
        return limits[order], np.append(self._duals[rows], np.zeros(len(lost)))[order]

    @cached_property
    def _cuts(self) -> tuple[np.ndarray, np.ndarray]:
        return barred_cuts(self._factors, self._problem.connectivity.protected)

    def _holds_together(self, station: Station, moved: Flags) -> Flags:
        return holds_together(station, moved, *self._cuts)

    def shortlist(
        self, station: Station, size: int, listed_bays: int, random: np.random.Generator
    ) -> tuple[Flags, Floats]:
        """The (C, G) most promising assignments and a rough change in cost by each, the best first."""
        bays, count = self._of(station), station.free_bays
        if count <= listed_bays:
            moved = station.assignments[self._holds_together(station, station.assignments)]
        else:
            moved = np.zeros((_SAMPLES, len(station.idle)), dtype=bool)
            moved[:, station.movable] = random.random((_SAMPLES, count)) < random.random((_SAMPLES, 1))
            if station.busbars is not None:  # few assignments at random would suit its switches
                moved = np.concatenate([station.listed[0][:_SAMPLES], moved])
            moved = self._allowed(station, moved)
        if not len(moved):
            return moved, np.zeros(0)
        watched, rows = self._threatened(bays, 1.0 * moved[:: 1 + len(moved) // 100])
        limits, duals = self._with_own_outages(bays, rows)
        merits = self._merits(bays, 1.0 * moved, watched, limits, duals)
        steps = np.eye(len(station.idle), dtype=bool)[station.movable]
        for _ in range(_CLIMBS if count > listed_bays else 0):
            near = moved[_best(merits, _CLIMBERS)][:, None] ^ steps
            near = self._allowed(station, near.reshape(-1, len(station.idle)))
            moved = np.concatenate([moved, near])
            merits = np.hstack([merits, self._merits(bays, 1.0 * near, watched, limits, duals)])
        best = _best(merits, size)
        return moved[best], merits[len(merits) // 2, best]

    def _allowed(self, station: Station, moved: Flags) -> Flags:
        moved = moved[self._holds_together(station, moved)]
        return moved[station.allows(moved)]

    def _threatened(self, bays: _Bays, moved: Floats) -> tuple[Ints, Ints]:
        """The branches that such splits would load most, and the monitored limits that they sway most."""
        spread = moved * bays.transaction(moved)[:, None]
        spread = spread.T @ spread / len(moved)

        def sway(effect: Floats) -> Floats:
            return np.sqrt(np.abs(((spread @ effect) * effect).sum(axis=0)))

        danger = sway(bays.change) / (
            np.maximum(np.minimum(-self._free_room[0], self._free_room[1]), 0.0) + 1.0
        )
        rows = np.argsort(-sway(bays.effect(self._known)))[:_WATCHED]
        return np.argsort(-danger)[: min(_WATCHED, np.count_nonzero(danger))], np.sort(rows)

    def _merits(self, bays: _Bays, moved: Floats, watched: Ints, limits: LimitFlows, duals: Floats) -> Floats:
        """(rankings, C): what the duals promise, and a penalty on the limits that would be passed anew."""
        transaction = bays.transaction(moved)
        passed = _excess(moved @ bays.change[:, watched] * transaction[:, None], self._free_room[:, watched])
        if self._problem.dispatch_is_fixed:
            return (self._overload_change(bays, moved, limits) + passed @ self._price[watched])[None]
        promised = (
            moved @ (bays.weights @ self._optimum.law_price[self._snapshot, bays.branches]) * transaction
        )
        slack = limits[duals == 0]
        room = limit_range(self._problem.limits, slack.monitored) - slack.flow
        anew = _excess(
            bays.changes(moved, slack, self._states), [np.minimum(room[0], 0.0), np.maximum(room[1], 0.0)]
        )
        dual = max(np.abs(self._flow_duals).max(initial=0.0), np.abs(self._duals).max(initial=0.0))
        return promised + np.outer(dual * _PENALTIES, passed.sum(axis=1) + anew.sum(axis=1))

    def _overload_change(self, bays: _Bays, moved: Floats, limits: LimitFlows) -> Floats:
        """(C,) on these limits alone, which come branch by branch."""
        states = self._states
        return states.penalty(limits, bays.changes(moved, limits, states)) - states.penalty(limits)

    def changes(self, stations: list[Station], assignments: list[Flags], cutoff: float) -> Floats:
        """A closer estimate for the assignments of each station, one after the other."""
        parts = [
            (self._of(station), 1.0 * moved) for station, moved in zip(stations, assignments, strict=True)
        ]
        flows = self._flow + np.concatenate(
            [moved @ bays.change * bays.transaction(moved)[:, None] for bays, moved in parts]
        )
        passed = _excess(flows - self._flow, self._free_room)
        if self._problem.dispatch_is_fixed:
            unseen = ~np.isin(np.arange(len(self._flow)), self._known.monitored[:, 1])
            return np.concatenate(
                [
                    self._overload_change(
                        bays, moved, self._with_own_outages(bays, np.arange(len(self._duals)))[0]
                    )
                    for bays, moved in parts
                ]
            ) + passed @ (self._price * unseen)
        worst = (passed / (np.abs(flows) + 1.0)).max(axis=0)
        return self._in_reduced_model(
            parts, np.argsort(-worst)[: min(2 * _WATCHED, np.count_nonzero(worst))], cutoff
        )

    def overload_change(self, station: Station, moved: Flags) -> float:
        """By one (G,) split of a fixed dispatch, with every contingency. It takes no new LU."""
        problem, factors, bays, mask = self._problem, self._factors, self._of(station), 1.0 * moved[None]
        flow, contingencies = (
            self._flow + (mask @ bays.change)[0] * bays.transaction(mask),
            problem.contingencies,
        )
        if contingencies is not None:
            contingencies = contingencies.moved(
                *with_split(problem.grid, problem.dispatch.port_node, station, moved)
            )
            try:
                factors = factors.split(contingencies.graph, contingencies.grid.origin)
            except SingularNetworkError:
                return np.inf
        return self._scanned(flow, contingencies, factors) - self._present_penalty

    @cached_property
    def _present_penalty(self) -> float:
        return self._scanned(self._flow, self._problem.contingencies, self._factors)

    def _scanned(self, flow: Floats, contingencies: Contingencies | None, factors: Factors) -> float:
        problem, at = self._problem, self._snapshot
        limits, branches = problem.limits, np.flatnonzero(np.isfinite(problem.limits.normal[at]))
        rows = np.column_stack(np.broadcast_arrays(at, branches, NO_OUTAGE, 0))
        flows = flow[branches]
        if contingencies is not None:
            floor = self._emergency - problem.margin(np.array([at]), flow[None])[0]
            scan = Scan(contingencies, at, factors)
            after, worst = worst_limits(problem, at, scan, flow, self._states.injection, floor)
            rows, flows = np.vstack([rows, after]), np.append(flows, worst)
        order = np.argsort(rows[:, 1], kind="stable")
        limit = rows[order].T[:3]
        excess = (
            np.abs(flows[order]) - limits.rating(*limit) - 2 * OVERLOAD * (hard := limits.is_hard(*limit))
        )
        return float(problem.penalty(at, limit[1], hard, excess))

    def _in_reduced_model(self, parts: list[tuple[_Bays, Floats]], watch: Ints, cutoff: float) -> Floats:
        """A split's column and row there are sums over those of its branch ends."""
        branches = np.unique(np.concatenate([bays.branches for bays, _ in parts]))
        model = self._models.around(self._optimum, self._snapshot, self._factors, branches, watch)
        limits, rows = (
            self._states.at(model.monitored),
            slice(model.balances, model.balances + len(model.monitored)),
        )
        by_port = self._by_port(model.redispatch.injector, len(model.redispatch.cost))
        columns = []
        for bays, moved in parts:
            own, transaction, station = (
                np.searchsorted(branches, bays.branches),
                bays.transaction(moved),
                bays.station,
            )
            weights, offset = moved @ bays.weights, np.zeros((len(moved), len(model.matrix)))
            offset[:, rows] = (
                bays.changes(moved, limits, self._states) - moved @ bays.effect(limits) * transaction[:, None]
            )
            columns.append(
                (
                    weights @ model.by_transaction[:, own].T,
                    offset,
                    moved @ bays.signs @ model.by_redispatch[own]
                    - moved[:, station.port_bay] @ by_port[station.ports],
                    weights @ model.law_price[own],
                    moved @ bays.coupler_flow,
                    bays.slope(moved),
                )
            )
        by_transaction, offset, by_redispatch, law_price, flow, slope = map(
            np.concatenate, zip(*columns, strict=True)
        )
        islanding, slope = np.isinf(slope), np.where(np.isinf(slope), 1.0, slope)
        most = 2 * (np.abs(flow) + model.largest_flow) / np.abs(slope)
        model = replace(
            model,
            flips=replace(model.flips, flow=flow, slope=slope),
            by_transaction=by_transaction.T,
            offset=offset.T,
            by_redispatch=by_redispatch,
            law_price=law_price,
            transaction_range=np.array([-most, most]),
        )
        return np.where(islanding, np.inf, change_in_cost(model, cutoff))

    def _by_port(self, injectors: Ints, step_count: int) -> sparse.csr_array:
        """(P, M) MW through each port per unit of each redispatch step."""
        dispatch, snapshot = self._problem.dispatch, self._snapshot
        columns, gain = (
            dispatch.port_columns[:, snapshot],
            np.outer([1.0, -1.0], dispatch.port_gain[snapshot]),
        )
        side, port = np.nonzero(columns >= 0)
        shape = columns.shape[1], dispatch.program.column_count
        matrix = sparse.csc_array((gain[side, port], (port, columns[side, port])), shape=shape)
        matrix = matrix[:, self._models.injectors[snapshot].columns[injectors]]
        matrix.resize((shape[0], step_count))
        return matrix.tocsr()


def _excess(change: Floats, room: Floats | list[Floats]) -> Floats:
    return np.maximum(np.maximum(change - room[1], room[0] - change), 0.0)


def _best(merits: Floats, size: int) -> Ints:
    """The best of each ranking in turn. Of assignments that are electrically the same, only the first."""
    distinct = np.unique(merits[-1].astype(np.float32), return_index=True)[1]
    order = distinct[np.argsort(merits[:, distinct], axis=1, kind="stable")[:, :size]].T.ravel()
    return order[np.sort(np.unique(order, return_index=True)[1])][:size]
