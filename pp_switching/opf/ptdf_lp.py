"""The dispatch as a small LP in the injections alone, with shift factors for the limits that matter."""

from dataclasses import replace

import numpy as np
from scipy import sparse

from pp_switching.core.grid import Flags, Floats, Ints
from pp_switching.formulation.problem import Problem
from pp_switching.network.factors import Factors
from pp_switching.opf.dc import (
    NO_LIMITS,
    NO_OUTAGE,
    Evaluator,
    Point,
    limit_range,
    outage_overloads,
    outage_shares,
    overloads,
)
from pp_switching.opf.lp import Lp, RowBlock, UnboundedError, Vertex
from pp_switching.runtime.clock import Clock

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


def limit_factors(factors: Factors, limits: Ints, shares: Floats) -> Floats:
    """(rows, N) MW on each limited flow per MW injected at a node."""
    rows = factors.transfers(limits[:, 1])
    rows *= factors.susceptance[limits[:, 1], None]
    if len(after := np.flatnonzero(shares)):
        lost = limits[after, 2]
        rows[after] += factors.transfers(lost) * (shares[after] * factors.susceptance[lost])[:, None]
    return rows


class CompactEvaluator(Evaluator):
    """For plain problems. Limits enter the LP only once a dispatch has broken them."""

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        program = problem.program
        node_count = problem.demand.shape[1]
        varying = np.append(program.lower != program.upper, False)
        varying[problem.integers] = True
        for network_columns in (problem.flow, problem.angle, problem.decisions):
            varying[network_columns] = False
        self._columns = np.flatnonzero(varying)
        self._integers = np.searchsorted(self._columns, problem.integers)
        self._held = np.where((program.lower == program.upper) & ~varying[:-1], program.lower, 0.0)
        self._fixed = (problem.injections @ self._held).reshape(problem.demand.shape) - problem.demand
        self._injections = problem.injections[:, self._columns]
        self._injectors = [
            Injectors(self._injections[start : start + node_count])
            for start in range(0, problem.demand.size, node_count)
        ]
        islands = np.array([problem.islands[stage] for stage in problem.scope.stage])
        self._island = islands + np.append(0, np.cumsum(islands.max(axis=1) + 1))[:-1, None]
        members = sparse.csr_array((np.ones(islands.size), (self._island.ravel(), np.arange(islands.size))))
        local = program.only_rows(problem.local_rows).only_columns(self._columns, self._held)
        shortfall = -members @ self._fixed.ravel()
        self.lp = Lp(
            replace(
                local,
                matrix=sparse.vstack([local.matrix, members @ self._injections], format="csr"),
                row_lower=np.append(local.row_lower, shortfall),
                row_upper=np.append(local.row_upper, shortfall),
            )
        )
        self._transposed = program.matrix.T.tocsr()
        self._boxed = False
        self._anchors = np.flatnonzero(program.lower[problem.angle] == program.upper[problem.angle])

    def _power_flow(self, factors: list[Factors], injection: Floats) -> tuple[Floats, Floats]:
        flow, angle = np.empty(self.problem.flow.shape), np.empty(injection.shape)
        for _, _, snapshots in self.problem.states:
            shift = self.problem.grid.shift[snapshots]
            flow[snapshots], angle[snapshots] = factors[snapshots[0]].power_flow(injection[snapshots], shift)
        return flow, angle

    def _rows(self, factors: list[Factors], limits: Ints, idle_flow: Floats) -> tuple[RowBlock, Floats]:
        """For limits that come snapshot by snapshot; also their outage shares."""
        lower, upper = limit_range(self.problem, limits)
        counts, columns, coefficients = [np.zeros(1, int)], [np.zeros(0, int)], [np.zeros(0)]
        shares = np.zeros(len(limits))
        edges = [0, *(np.flatnonzero(np.diff(limits[:, 0])) + 1).tolist(), len(limits)]
        for run in map(slice, edges, edges[1:] if len(limits) else []):
            snapshot, branch, outage = limits[run.start, 0], limits[run, 1], limits[run, 2]
            state, injectors = factors[snapshot], self._injectors[snapshot]
            shares[run] = outage_shares(state, limits[run])
            dense = injectors.sensitivity(limit_factors(state, limits[run], shares[run]))
            used = np.abs(dense) > _NEGLIGIBLE_FACTOR
            counts.append(used.sum(axis=1))
            columns.append(np.broadcast_to(injectors.columns, dense.shape)[used])
            coefficients.append(dense[used])
            idle = idle_flow[snapshot, branch] + shares[run] * idle_flow[snapshot, outage]
            lower[run] = np.where(state.closed[branch], lower[run] - idle, -np.inf)
            upper[run] = np.where(state.closed[branch], upper[run] - idle, np.inf)
        starts = np.cumsum(np.concatenate(counts))
        return RowBlock(starts, np.concatenate(columns), np.concatenate(coefficients), lower, upper), shares

    def _solve(
        self,
        topology: Flags,
        clock: Clock,
        integers: Floats | None,
        near: Point | None,
        cutoff: float,
        precise: bool,
    ) -> Point | None:
        problem, lp = self.problem, self.lp
        factors, closed = self.factors(topology), problem.closed_in_snapshots(topology)
        idle_flow = self._power_flow(factors, self._fixed)[0]
        limits = NO_LIMITS if near is None else near.limits
        rows, shares = self._rows(factors, limits, idle_flow)
        lp.load(rows, *(() if near is None else (near.basis, near.values[self._columns])))
        if integers is not None and len(integers):
            lp.set_bounds(self._integers, integers, integers)
        while True:
            vertex = self._solve_bounded(clock, precise, cutoff)
            if vertex is None or vertex.objective >= cutoff:
                return None
            injection = self._fixed + (self._injections @ vertex.values).reshape(self._fixed.shape)
            flow, angle = self._power_flow(factors, injection)
            broken = overloads(problem, closed, flow, limits)
            if not len(broken):
                broken = outage_overloads(problem, factors, flow, limits)
            if not len(broken):
                return self._point(topology, vertex, factors, flow, angle, limits, shares)
            rows, more_shares = self._rows(factors, broken, idle_flow)
            lp.add_rows(rows)
            limits, shares = np.concatenate([limits, broken]), np.concatenate([shares, more_shares])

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

    def _point(
        self,
        topology: Flags,
        vertex: Vertex,
        factors: list[Factors],
        flow: Floats,
        angle: Floats,
        limits: Ints,
        shares: Floats,
    ) -> Point:
        problem, grid, program = self.problem, self.problem.grid, self.problem.program
        if self._boxed and (np.abs(vertex.values) >= _FAR).any():
            raise UnboundedError
        (snapshot, branch, outage), duals = limits.T, vertex.added_duals
        normal = outage == NO_OUTAGE
        on_flow = np.zeros_like(flow)
        np.add.at(on_flow, (snapshot, branch), duals)
        np.add.at(on_flow, (snapshot, outage), duals * shares)
        price = vertex.row_duals[len(problem.local_rows) :][self._island]
        for _, _, snapshots in problem.states:
            state = factors[snapshots[0]]
            price[snapshots] += state.angles(state.leaving(on_flow[snapshots] * state.susceptance))
        offset = np.zeros(self._island.max() + 1)
        offset[self._island.flat[self._anchors]] = (self._held[problem.angle] - angle).flat[self._anchors]
        angle = angle + offset[self._island]

        # One spare entry takes what is written to column or row -1.
        values, row_duals = np.append(self._held, 0.0), np.zeros(program.row_count + 1)
        values[self._columns], values[problem.flow], values[problem.angle] = vertex.values, flow, angle
        values[problem.decisions] = problem.decision_values(topology)
        row_duals[problem.local_rows], row_duals[problem.balance] = (
            vertex.row_duals[: len(problem.local_rows)],
            price,
        )
        reduced = np.append(
            program.cost + 2 * program.square * values[:-1] - self._transposed @ row_duals[:-1], 0.0
        )
        reduced[self._columns], reduced[problem.flow] = vertex.reduced_costs, 0.0
        reduced[problem.flow[snapshot[normal], branch[normal]]] = duals[normal]

        lower, upper = limit_range(problem, limits)
        activity = flow[snapshot, branch] + shares * flow[snapshot, outage]
        room = np.minimum(upper - activity, activity - lower)
        slack = (duals == 0) & (room > _SLACK_SHARE * np.abs(activity) + 1e-3)
        return Point(
            topology=topology,
            cost=vertex.objective,
            values=values[:-1],
            reduced_costs=reduced[:-1],
            row_duals=row_duals[:-1],
            flow=flow,
            angle=angle,
            price=price,
            push_price=price[:, grid.from_node] - price[:, grid.to_node] - on_flow,
            limits=limits[~slack],
            limit_duals=duals[~slack],
            basis=self.lp.basis(np.flatnonzero(slack)),
        )
