"""The DC OPF as a small LP in the injections p alone, for problems that are `Problem.suits_ptdf`.

    minimise cost(p)    with each island balanced, and lower <= PTDF p + fixed flow <= upper where monitored

With mu the duals of the monitored rows, ``price = dual of the island's balance + PTDF' mu``.
"""

import numpy as np
from scipy import sparse

from pp_switching.core.clock import Clock
from pp_switching.core.grid import Flags, Floats, Ints
from pp_switching.formulation.problem import Problem
from pp_switching.formulation.program import pick
from pp_switching.network.factors import Factors
from pp_switching.opf.dc import DcOpf
from pp_switching.opf.lp import Lp, RowBlock, UnboundedError, Vertex
from pp_switching.opf.monitoring import (
    NONE_MONITORED,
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

_NEGLIGIBLE_FACTOR = 1e-11
_FAR = 1e8  # MW; stands in for a missing bound until the limits that bound the LP have been added
_SLACK_SHARE = 0.04  # a limit with more room than this is not carried over to the next topology


class Injectors:
    """The columns that inject in one snapshot."""

    def __init__(self, matrix: sparse.sparray) -> None:
        matrix = sparse.csc_array(matrix)
        self.columns = np.flatnonzero(np.diff(matrix.indptr))
        self.matrix = matrix[:, self.columns]
        self._one_node_each = self.matrix.nnz == len(self.columns)

    def sensitivity(self, by_node: Floats, chosen: Ints | slice = slice(None)) -> Floats:
        """(rows, N) effects per MW injected to (rows, chosen) effects per unit of each column."""
        nodes, coefficients = self.matrix.indices, self.matrix.data
        if self._one_node_each:
            return by_node.take(nodes[chosen], axis=1) * coefficients[chosen]
        effects = by_node.take(nodes, axis=1) * coefficients
        return np.add.reduceat(effects, self.matrix.indptr[:-1], axis=1)[:, chosen]


def on_columns(terms: sparse.csr_array, columns: Ints) -> Floats:
    """Dense, with 0 for column -1."""
    return terms[:, np.maximum(columns, 0)].toarray() * (columns >= 0)


class PtdfOpf(DcOpf):
    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        dispatch, program = problem.dispatch, problem.dispatch.program
        node_count = dispatch.demand.shape[1]
        varying = np.append(program.lower != program.upper, False)
        varying[dispatch.integers] = True
        for network_columns in (dispatch.flow, dispatch.angle, dispatch.decisions):
            varying[network_columns] = False
        self._columns = np.flatnonzero(varying)
        self._integers = np.searchsorted(self._columns, dispatch.integers)
        self._position = np.full(program.column_count + 1, -1)
        self._position[self._columns] = np.arange(len(self._columns))
        self._held = np.where((program.lower == program.upper) & ~varying[:-1], program.lower, 0.0)
        self._fixed = (dispatch.injections @ self._held).reshape(dispatch.demand.shape) - dispatch.demand
        self._injections = dispatch.injections[:, self._columns]
        self._injectors = [
            Injectors(self._injections[start : start + node_count])
            for start in range(0, dispatch.demand.size, node_count)
        ]
        islands = problem.connectivity.islands[problem.connectivity.period]
        self._island = islands + np.append(0, np.cumsum(islands.max(axis=1) + 1))[:-1, None]
        members = sparse.csr_array((np.ones(islands.size), (self._island.ravel(), np.arange(islands.size))))
        local = program.only_rows(dispatch.local_rows).only_columns(self._columns, self._held)
        shortfall = -members @ self._fixed.ravel()
        self.lp = Lp(local.with_equations(members @ self._injections, shortfall))
        self._transposed = program.matrix.T.tocsr()
        self._boxed = False
        self._anchors = np.flatnonzero(program.lower[dispatch.angle] == program.upper[dispatch.angle])

    def _injected(self, values: Floats) -> Floats:
        """(S, N) MW, from the LP's columns."""
        return self._fixed + (self._injections @ values).reshape(self._fixed.shape)

    def _all_values(self, values: Floats) -> Floats:
        """By column of the dispatch program. One spare entry takes what is written to column -1."""
        every = np.append(self._held, 0.0)
        every[self._columns] = values
        return every

    def _power_flow(self, factors: list[Factors], injection: Floats) -> tuple[Floats, Floats]:
        flow, angle = np.empty(self.problem.dispatch.flow.shape), np.empty(injection.shape)
        for _, _, snapshots in self.problem.connectivity.configurations:
            shift = self.problem.grid.shift[snapshots]
            flow[snapshots], angle[snapshots] = factors[snapshots[0]].power_flow(injection[snapshots], shift)
        return flow, angle

    def _rows(self, factors: list[Factors], monitored: Ints, idle_flow: Floats) -> tuple[RowBlock, Floats]:
        """For limits that come snapshot by snapshot; also their LODFs."""
        dispatch, (lower, upper) = self.problem.dispatch, limit_range(self.problem.limits, monitored)
        counts, columns, coefficients = [np.zeros(1, int)], [np.zeros(0, int)], [np.zeros(0)]
        lodf = np.zeros(len(monitored))
        edges = [0, *(np.flatnonzero(np.diff(monitored[:, 0])) + 1).tolist(), len(monitored)]
        for run in map(slice, edges, edges[1:] if len(monitored) else []):
            snapshot, branch, side = monitored[run.start, 0], monitored[run, 1], monitored[run, 3]
            own, injectors = factors[snapshot], self._injectors[snapshot]
            lodf[run] = lodf_of(own, monitored[run])
            by_node = ptdf_of(own, monitored[run], lodf[run])
            idle = idle_flow[snapshot, branch] + lodf[run] * idle_flow[snapshot, lost_branch(monitored[run])]
            if (other := other_terms(self.problem, factors, monitored[run])) is not None:
                on_flow = on_columns(other[0], dispatch.flow[snapshot])
                by_node += own.weighted_ptdf(on_flow)
                idle += on_flow @ idle_flow[snapshot] + other[0] @ self._held + other[1]
            dense = injectors.sensitivity(by_node)
            if other is not None:
                dense += on_columns(other[0], self._columns[injectors.columns])
            places = np.broadcast_to(injectors.columns, dense.shape)
            if self.problem.limits.priced:
                overload = self._position[dispatch.overload[snapshot, branch]]
                dense, places = (
                    np.column_stack([dense, -side * (overload >= 0)]),
                    np.column_stack([places, overload]),
                )
                idle -= side * pick(self._held, dispatch.overload[snapshot, branch], 0.0)
            used = np.abs(dense) > _NEGLIGIBLE_FACTOR
            counts.append(used.sum(axis=1))
            columns.append(places[used])
            coefficients.append(dense[used])
            lower[run] = np.where(own.closed[branch], lower[run] - idle, -np.inf)
            upper[run] = np.where(own.closed[branch], upper[run] - idle, np.inf)
        starts = np.cumsum(np.concatenate(counts))
        return RowBlock(starts, np.concatenate(columns), np.concatenate(coefficients), lower, upper), lodf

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
        idle_flow = self._power_flow(factors, self._fixed)[0]
        monitored = NONE_MONITORED if near is None else near.monitored
        rows, lodf = self._rows(factors, monitored, idle_flow)
        lp.load(rows, *(() if near is None else (near.basis, near.values[self._columns])))
        if integers is not None and len(integers):
            lp.set_bounds(self._integers, integers, integers)
        while True:
            vertex = self._solve_bounded(clock, precise, cutoff)
            if vertex is None or vertex.objective >= cutoff:
                return None
            flow, angle = self._power_flow(factors, self._injected(vertex.values))
            values = self._all_values(vertex.values)
            broken = overloads(problem, closed, flow, values, monitored)
            if not len(broken):
                broken = outage_overloads(problem, factors, flow, values, monitored, precise)
            if not len(broken):
                return self._read(statuses, vertex, factors, flow, angle, monitored, lodf)
            rows, more_lodf = self._rows(factors, broken, idle_flow)
            lp.add_rows(rows)
            monitored, lodf = np.concatenate([monitored, broken]), np.concatenate([lodf, more_lodf])

    def _solve_bounded(self, clock: Clock, precise: bool, cutoff: float) -> Vertex | None:
        program = self.lp.program
        if self._boxed:
            endless = np.flatnonzero(np.isinf(program.lower) | np.isinf(program.upper))
            self.lp.set_bounds(
                endless, np.maximum(program.lower[endless], -_FAR), np.minimum(program.upper[endless], _FAR)
            )
        try:
            return self.lp.solve(clock.seconds_left, precise, cutoff)
        except UnboundedError:
            if self._boxed:
                raise
            self._boxed = True
            return self._solve_bounded(clock, precise, cutoff)

    def _congestion(
        self,
        factors: list[Factors],
        monitored: Ints,
        duals: Floats,
        lodf: Floats,
        other: tuple[sparse.csr_array, Floats] | None,
        other_duals: Floats,
    ) -> tuple[Floats, Floats]:
        """(S, N) ``PTDF' mu``, and the (S, K) law prices."""
        problem = self.problem
        on_flow = (
            np.zeros(problem.dispatch.flow.shape)
            if other is None
            else pick(other_duals @ other[0], problem.dispatch.flow, 0.0)
        )
        np.add.at(on_flow, (monitored[:, 0], monitored[:, 1]), duals)
        np.add.at(on_flow, (monitored[:, 0], lost_branch(monitored)), duals * lodf)
        price, law_price = np.empty(self._fixed.shape), np.empty_like(on_flow)
        for _, _, snapshots in problem.connectivity.configurations:
            own = factors[snapshots[0]]
            congestion = own.weighted_ptdf(on_flow[snapshots])
            price[snapshots] = congestion[:, : problem.grid.node_count]
            law_price[snapshots] = own.across(congestion) - on_flow[snapshots] * ~own.base.fused
        return price, law_price

    def _read(
        self,
        statuses: Flags,
        vertex: Vertex,
        factors: list[Factors],
        flow: Floats,
        angle: Floats,
        monitored: Ints,
        lodf: Floats,
    ) -> Optimum:
        problem, dispatch, program = self.problem, self.problem.dispatch, self.problem.dispatch.program
        if self._boxed and (np.abs(vertex.values) >= _FAR).any():
            raise UnboundedError
        (snapshot, branch, _, side), duals = monitored.T, vertex.added_duals
        normal, other = is_flow_range(monitored), other_terms(problem, factors, monitored)
        price, law_price = self._congestion(factors, monitored, duals, lodf, other, duals)
        price += vertex.row_duals[len(dispatch.local_rows) :][self._island]
        offset = np.zeros(self._island.max() + 1)
        offset[self._island.flat[self._anchors]] = (self._held[dispatch.angle] - angle).flat[self._anchors]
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
        reduced[self._columns], reduced[dispatch.flow] = vertex.reduced_costs, 0.0
        reduced[dispatch.flow[snapshot[normal], branch[normal]]] = duals[normal]

        lower, upper = limit_range(problem.limits, monitored)
        activity = flow[snapshot, branch] + lodf * flow[snapshot, lost_branch(monitored)]
        if other is not None:
            activity += other[0] @ values[:-1] + other[1]
        if problem.limits.priced:
            activity -= side * values[dispatch.overload[snapshot, branch]]
        room = np.minimum(upper - activity, activity - lower)
        slack = (duals == 0) & (room > _SLACK_SHARE * np.abs(activity) + 1e-3)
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
            basis=self.lp.basis(np.flatnonzero(slack)),
        )
