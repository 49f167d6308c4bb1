"""The DC OPF as a small LP in the injections p alone, for problems that are `Problem.suits_ptdf`.

    minimise cost(p)    with each island balanced, and lower <= PTDF p + fixed flow <= upper where monitored

With mu the duals of the monitored rows, ``price = dual of the island's balance + PTDF' mu``. The rows of
`angle_box` add to that in the same way.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from pp_switching.core.clock import Clock
from pp_switching.core.grid import Flags, Floats, Ints
from pp_switching.formulation.problem import Problem
from pp_switching.formulation.program import pick
from pp_switching.network.factors import Factors
from pp_switching.opf.angle_box import MILLIRAD, NO_ANGLES, AngleBox
from pp_switching.opf.dc import DcOpf
from pp_switching.opf.dense_lp import DenseLp, suits_dense
from pp_switching.opf.lp import DenseRows, Lp, UnboundedError, Vertex
from pp_switching.opf.monitoring import (
    NONE_MONITORED,
    is_curative,
    is_flow_range,
    limit_range,
    lodf_of,
    lost_branch,
    other_terms,
    outage_overloads,
    overloads,
    ptdf_of,
)
from pp_switching.opf.optimum import Optimum

_FAR = 1e8  # MW; stands in for a missing bound until the limits that bound the LP have been added
_SLACK_SHARE = 0.04  # a limit with more room than this is not carried over to the next topology


class Injectors:
    """The columns that inject in one snapshot."""

    def __init__(self, matrix: sparse.sparray) -> None:
        matrix = sparse.csc_array(matrix)
        self.columns = np.flatnonzero(np.diff(matrix.indptr))
        self.matrix = matrix[:, self.columns]
        self.nodes = self.matrix.indices.astype(int)  # of each column in turn
        self._one_node_each = self.matrix.nnz == len(self.columns)

    def sensitivity(self, by_node: Floats, chosen: Ints | slice = slice(None)) -> Floats:
        """(rows, N) effects per MW injected to (rows, chosen) effects per unit of each column."""
        if self._one_node_each:
            return by_node.take(self.nodes[chosen], axis=1) * self.matrix.data[chosen]
        return self.from_own_nodes(by_node.take(self.nodes, axis=1))[:, chosen]

    def from_own_nodes(self, effects: Floats) -> Floats:
        """The same from (rows, `nodes`) effects, for all columns."""
        effects = effects * self.matrix.data
        return effects if self._one_node_each else np.add.reduceat(effects, self.matrix.indptr[:-1], axis=1)


def on_columns(terms: sparse.csr_array, columns: Ints) -> Floats:
    """Dense, with 0 for column -1."""
    return terms[:, np.maximum(columns, 0)].toarray() * (columns >= 0)


def _by_snapshot(limits: Ints) -> list[slice]:
    edges = [0, *(np.flatnonzero(np.diff(limits[:, 0])) + 1).tolist(), len(limits)]
    return list(map(slice, edges, edges[1:] if len(limits) else []))


@dataclass(eq=False)
class _Added:
    """The rows that were added to the LP."""

    monitored: Ints
    lodf: Floats
    angles: Ints
    is_angle: list[bool]  # in the LP's order


class PtdfOpf(DcOpf):
    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        dispatch, program = problem.dispatch, problem.dispatch.program
        node_count = dispatch.demand.shape[1]
        varying = np.append(program.lower != program.upper, False)
        varying[dispatch.integers] = True
        for network_columns in (dispatch.flow, dispatch.angle, dispatch.decisions):
            varying[network_columns] = False
        self.columns = np.flatnonzero(varying)
        self._integers = np.searchsorted(self.columns, dispatch.integers)
        self._position = np.full(program.column_count + 1, -1)
        self._position[self.columns] = np.arange(len(self.columns))
        self.held = np.where((program.lower == program.upper) & ~varying[:-1], program.lower, 0.0)
        self._fixed = (dispatch.injections @ self.held).reshape(dispatch.demand.shape) - dispatch.demand
        self._injections = dispatch.injections[:, self.columns]
        self._injectors = [
            Injectors(self._injections[start : start + node_count])
            for start in range(0, dispatch.demand.size, node_count)
        ]
        islands = problem.connectivity.islands[problem.connectivity.period]
        self._island = islands + np.append(0, np.cumsum(islands.max(axis=1) + 1))[:-1, None]
        members = sparse.csr_array((np.ones(islands.size), (self._island.ravel(), np.arange(islands.size))))
        local = program.only_rows(dispatch.local_rows).only_columns(self.columns, self.held)
        shortfall = -members @ self._fixed.ravel()
        local = local.with_equations(members @ self._injections, shortfall)
        self._box = AngleBox(problem, self._island) if problem.limits.angle_box else None
        if self._box is not None:
            widest = MILLIRAD * np.abs(self._box.range).max()
            local = local.with_columns(len(shortfall), -2 * widest, 2 * widest)
        dense = len(dispatch.flow) == 1 and not problem.limits.priced and suits_dense(local)
        self.lp = DenseLp(local) if dense else Lp(local)
        self._transposed = program.matrix.T.tocsr()
        self._bounded = False
        self._anchors = np.flatnonzero(program.lower[dispatch.angle] == program.upper[dispatch.angle])

    def _injected(self, values: Floats) -> Floats:
        """(S, N) MW, from the LP's columns."""
        return self._fixed + (self._injections @ values[: len(self.columns)]).reshape(self._fixed.shape)

    def _all_values(self, values: Floats) -> Floats:
        """By column of the dispatch program. One spare entry takes what is written to column -1."""
        every = np.append(self.held, 0.0)
        every[self.columns] = values[: len(self.columns)]
        return every

    def _power_flow(self, factors: list[Factors], injection: Floats) -> tuple[Floats, Floats]:
        flow, angle = np.empty(self.problem.dispatch.flow.shape), np.empty(injection.shape)
        for _, _, snapshots in self.problem.connectivity.configurations:
            shift = self.problem.grid.shift[snapshots]
            flow[snapshots], angle[snapshots] = factors[snapshots[0]].power_flow(injection[snapshots], shift)
        return flow, angle

    def _rows(self, factors: list[Factors], monitored: Ints, idle_flow: Floats) -> tuple[DenseRows, Floats]:
        """For limits that come snapshot by snapshot; also their LODFs."""
        dispatch, (lower, upper) = self.problem.dispatch, limit_range(self.problem.limits, monitored)
        parts, lodf = [], np.zeros(len(monitored))
        for run in _by_snapshot(monitored):
            snapshot, branch, side = monitored[run.start, 0], monitored[run, 1], monitored[run, 3]
            snapshot_factors, injectors = factors[snapshot], self._injectors[snapshot]
            lost = lost_branch(self.problem, monitored[run])
            lodf[run] = lodf_of(snapshot_factors, monitored[run], lost)
            idle = idle_flow[snapshot, branch] + lodf[run] * idle_flow[snapshot, lost]
            by_node = ptdf_of(snapshot_factors, monitored[run], lost, lodf[run], injectors.nodes)
            if (other := other_terms(self.problem, factors, monitored[run])) is not None:
                used = np.flatnonzero(np.isin(dispatch.flow[snapshot], other[0].indices))
                on_flow = other[0][:, dispatch.flow[snapshot, used]]
                idle += on_flow @ idle_flow[snapshot, used] + other[0] @ self.held + other[1]
                ptdf = snapshot_factors.transfers_at(used, injectors.nodes)
                by_node += on_flow @ (ptdf * snapshot_factors.susceptance[used, None])
            dense = injectors.from_own_nodes(by_node)
            if other is not None:
                dense += on_columns(other[0], self.columns[injectors.columns])
            places = injectors.columns
            if self.problem.limits.priced:
                overload = self._position[dispatch.overload[snapshot, branch]]
                dense, places = (
                    np.column_stack([dense, -side * (overload >= 0)]),
                    np.column_stack([np.broadcast_to(places, dense.shape), overload]),
                )
                idle -= side * pick(self.held, dispatch.overload[snapshot, branch], 0.0)
            parts.append((dense, places))
            carries = snapshot_factors.closed[branch] | is_curative(self.problem, monitored[run])
            lower[run] = np.where(carries, lower[run] - idle, -np.inf)
            upper[run] = np.where(carries, upper[run] - idle, np.inf)
        return DenseRows(parts, lower, upper), lodf

    def _angle_rows(self, factors: list[Factors], angles: Ints, idle_angle: Floats) -> DenseRows:
        assert self._box is not None
        parts = []
        for run in _by_snapshot(angles):
            snapshot, nodes = angles[run.start, 0], angles[run, 1]
            injectors = self._injectors[snapshot]
            dense = MILLIRAD * injectors.sensitivity(factors[snapshot].angles_per_mw(nodes))
            dense = np.column_stack([dense, np.ones(len(nodes))])
            places = np.tile(np.append(injectors.columns, len(self.columns)), (len(nodes), 1))
            places[:, -1] += self._island[snapshot, nodes]
            parts.append((dense, places))
        room = MILLIRAD * (self._box.range[:, *angles.T] - idle_angle[*angles.T])
        return DenseRows(parts, *room)

    def _solve(
        self,
        statuses: Flags,
        clock: Clock,
        integers: Floats | None,
        near: Optimum | None,
        cutoff: float,
        precise: bool,
    ) -> Optimum | None:
        problem, lp = self.problem, self.lp
        factors, closed = self.factors(statuses), problem.connectivity.closed(statuses)
        idle_flow, idle_angle = self._power_flow(factors, self._fixed)
        monitored = NONE_MONITORED if near is None else near.monitored
        angles = NO_ANGLES if near is None or self._box is None else near.monitored_angles
        angles = angles[angles[:, 1] < problem.grid.node_count]  # `near` may have more busbars
        rows, lodf = self._rows(factors, monitored, idle_flow)
        if len(angles):
            rows = rows.followed_by(self._angle_rows(factors, angles, idle_angle))
        added = _Added(monitored, lodf, angles, [False] * len(monitored) + [True] * len(angles))
        lp.load(rows, *(() if near is None else (near.basis, near.values[self.columns])))
        if integers is not None and len(integers):
            lp.set_bounds(self._integers, integers, integers)
        while True:
            self.last_limits = added.monitored
            vertex = self._solve_bounded(clock, precise, cutoff)
            if vertex is None or vertex.objective >= cutoff:
                return None
            flow, angle = self._power_flow(factors, self._injected(vertex.values))
            values = self._all_values(vertex.values)
            broken, angles = overloads(problem, closed, flow, values, added.monitored), NO_ANGLES
            if self._box is not None:
                angle = self._box.centred(angle)
                angles = self._box.broken(angle, added.angles)
            if not len(broken) and not len(angles):
                broken = outage_overloads(problem, factors, flow, values, added.monitored)
                if not len(broken):
                    return self._read(statuses, vertex, factors, flow, angle, added)
            if len(broken):
                rows, lodf = self._rows(factors, broken, idle_flow)
                lp.add_rows(rows)
                added.monitored, added.lodf = (
                    np.vstack([added.monitored, broken]),
                    np.append(added.lodf, lodf),
                )
            if len(angles):
                lp.add_rows(self._angle_rows(factors, angles, idle_angle))
                added.angles = np.vstack([added.angles, angles])
            added.is_angle += [False] * len(broken) + [True] * len(angles)

    def _solve_bounded(self, clock: Clock, precise: bool, cutoff: float) -> Vertex | None:
        program = self.lp.program
        if self._bounded:
            endless = np.flatnonzero(np.isinf(program.lower) | np.isinf(program.upper))
            self.lp.set_bounds(
                endless, np.maximum(program.lower[endless], -_FAR), np.minimum(program.upper[endless], _FAR)
            )
        try:
            return self.lp.solve(clock.seconds_left, precise, cutoff)
        except UnboundedError:
            if self._bounded:
                raise
            self._bounded = True
            return self._solve_bounded(clock, precise, cutoff)

    def _congestion(
        self,
        factors: list[Factors],
        monitored: Ints,
        duals: Floats,
        lodf: Floats,
        other: tuple[sparse.csr_array, Floats] | None,
        other_duals: Floats,
        on_angle: Floats | None = None,
    ) -> tuple[Floats, Floats]:
        """(S, N) ``PTDF' mu``, and the (S, K) law prices."""
        problem = self.problem
        on_flow = (
            np.zeros(problem.dispatch.flow.shape)
            if other is None
            else pick(other_duals @ other[0], problem.dispatch.flow, 0.0)
        )
        np.add.at(on_flow, (monitored[:, 0], monitored[:, 1]), duals)
        np.add.at(on_flow, (monitored[:, 0], lost_branch(problem, monitored)), duals * lodf)
        price, law_price = np.empty(self._fixed.shape), np.empty_like(on_flow)
        for _, _, snapshots in problem.connectivity.configurations:
            shared = factors[snapshots[0]]
            congestion = shared.weighted_ptdf(on_flow[snapshots])
            if on_angle is not None:
                congestion += shared.angles(on_angle[snapshots])
            price[snapshots] = congestion[:, : problem.grid.node_count]
            law_price[snapshots] = shared.across(congestion) - on_flow[snapshots] * ~shared.base.fused
        return price, law_price

    def _read(
        self,
        statuses: Flags,
        vertex: Vertex,
        factors: list[Factors],
        flow: Floats,
        angle: Floats,
        added: _Added,
    ) -> Optimum:
        problem, dispatch, program = self.problem, self.problem.dispatch, self.problem.dispatch.program
        if self._bounded and (np.abs(vertex.values) >= _FAR).any():
            raise UnboundedError
        monitored, lodf, is_angle = added.monitored, added.lodf, np.array(added.is_angle, dtype=bool)
        (snapshot, branch, _, side), duals = monitored.T, vertex.added_duals[~is_angle]
        on_angle, angle_duals = np.zeros_like(angle), MILLIRAD * vertex.added_duals[is_angle]
        np.add.at(on_angle, tuple(added.angles.T), angle_duals)
        normal, other = is_flow_range(monitored), other_terms(problem, factors, monitored)
        price, law_price = self._congestion(
            factors, monitored, duals, lodf, other, duals, on_angle if angle_duals.any() else None
        )
        price += vertex.row_duals[len(dispatch.local_rows) :][self._island]
        if self._box is None:
            offset, anchors = np.zeros(self._island.max() + 1), self._anchors
            offset[self._island.flat[anchors]] = (self.held[dispatch.angle] - angle).flat[anchors]
            angle = angle + offset[self._island]

        values, row_duals = self._all_values(vertex.values), np.zeros(program.row_count + 1)
        values[dispatch.flow], values[dispatch.angle] = flow, angle
        values[dispatch.decisions] = problem.rules.decisions.values(statuses)
        row_duals[dispatch.local_rows], row_duals[dispatch.balance] = (
            vertex.row_duals[: len(dispatch.local_rows)],
            price,
        )
        reduced = np.append(
            program.cost + 2 * program.square * values[:-1] - self._transposed @ row_duals[:-1], 0.0
        )
        reduced[self.columns], reduced[dispatch.flow] = vertex.reduced_costs[: len(self.columns)], 0.0
        reduced[dispatch.angle] = on_angle
        reduced[dispatch.flow[snapshot[normal], branch[normal]]] = duals[normal]

        lower, upper = limit_range(problem.limits, monitored)
        activity = flow[snapshot, branch] + lodf * flow[snapshot, lost_branch(problem, monitored)]
        if other is not None:
            activity += other[0] @ values[:-1] + other[1]
        if problem.limits.priced:
            activity -= side * values[dispatch.overload[snapshot, branch]]
        room = np.minimum(upper - activity, activity - lower)
        slack = (duals == 0) & (room > _SLACK_SHARE * np.abs(activity) + 1e-3)
        kept_angles = angle_duals != 0
        if self._box is not None:
            kept_angles |= ~self._box.far_from_binding(angle, added.angles)
        kept = np.append(np.flatnonzero(~is_angle)[~slack], np.flatnonzero(is_angle)[kept_angles])
        return self._optimum(
            statuses=statuses,
            cost=vertex.objective,
            values=values[:-1],
            reduced_costs=reduced[:-1],
            row_duals=row_duals[:-1],
            flow=flow,
            angle=angle,
            price=price,
            law_price=law_price,
            monitored=monitored[~slack],
            monitored_duals=duals[~slack],
            basis=self.lp.basis(kept),
            monitored_angles=added.angles[kept_angles],
        )


@dataclass(frozen=True, eq=False)
class SoftOptimum:
    factors: Factors
    flow: Floats  # (K,)
    angle: Floats  # (N,)
    dual: Floats  # (K,) of each flow's range
    angle_dual: Floats  # (N,) per mrad


class SoftOpf(PtdfOpf):
    """The DC OPF of one snapshot with soft limits, each at a penalty of its own. It guides, and proves
    nothing:

        minimise cost(p) + penalty @ (MW beyond the range of each flow) + box penalty * (mrad beyond the box)
    """

    _monitored: Ints = NONE_MONITORED
    _angles: Ints = NO_ANGLES
    _basis: Any = None
    _near: Floats | None = None

    def start_at(self, at: Optimum) -> None:
        self._monitored, self._angles, self._basis = at.monitored, at.monitored_angles, None
        self._near = at.values[self.columns]

    def softly(
        self, statuses: Flags, penalty: Floats, box_penalty: float, integers: Floats | None, clock: Clock
    ) -> SoftOptimum | None:
        """`penalty` is (K,). None if the dispatch is infeasible even so."""
        problem, lp, factors = self.problem, self.lp, self.factors(statuses)
        closed, (idle_flow, idle_angle) = (
            problem.connectivity.closed(statuses),
            self._power_flow(factors, self._fixed),
        )
        clock.count()
        rows = self._rows(factors, self._monitored, idle_flow)[0]
        if len(self._angles):
            rows = rows.followed_by(self._angle_rows(factors, self._angles, idle_angle))
        lp.load(near=self._near)
        lp.add_soft_rows(rows, np.append(penalty[self._monitored[:, 1]], [box_penalty] * len(self._angles)))
        lp.start_from(self._basis)
        if integers is not None and len(integers):
            lp.set_bounds(self._integers, integers, integers)
        is_angle = [False] * len(self._monitored) + [True] * len(self._angles)
        while (vertex := self._solve_bounded(clock, False, np.inf)) is not None:
            flow, angle = self._power_flow(factors, self._injected(vertex.values))
            broken, angles = overloads(problem, closed, flow, vertex.values, self._monitored), NO_ANGLES
            if self._box is not None:
                angles = self._box.broken(angle := self._box.centred(angle), self._angles)
            if not len(broken) and not len(angles):
                break
            if len(broken):
                lp.add_soft_rows(self._rows(factors, broken, idle_flow)[0], penalty[broken[:, 1]])
            if len(angles):
                lp.add_soft_rows(
                    self._angle_rows(factors, angles, idle_angle), np.full(len(angles), box_penalty)
                )
            self._monitored, self._angles = (
                np.vstack([self._monitored, broken]),
                np.vstack([self._angles, angles]),
            )
            is_angle += [False] * len(broken) + [True] * len(angles)
        else:
            return None
        self._basis, self._near = lp.basis() if is_angle == sorted(is_angle) else None, vertex.values
        dual, angle_dual, of_angles = (
            np.zeros_like(flow[0]),
            np.zeros_like(angle[0]),
            np.array(is_angle, bool),
        )
        dual[self._monitored[:, 1]] = vertex.added_duals[~of_angles]
        angle_dual[self._angles[:, 1]] = vertex.added_duals[of_angles]
        return SoftOptimum(factors[0], flow[0], angle[0], dual, angle_dual)
