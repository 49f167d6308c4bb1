"""The dispatch as a sparse LP in flows and angles, for any model that a user or a host can write."""

import numpy as np

from pp_switching.core.grid import Flags, Floats, Ints
from pp_switching.formulation.kirchhoff import State, angle_differences, voltage_law
from pp_switching.formulation.problem import Problem
from pp_switching.formulation.program import Program, Rows, pick
from pp_switching.network.factors import Factors
from pp_switching.opf.dc import NO_LIMITS, Evaluator, Point, limit_range, outage_overloads, outage_shares
from pp_switching.opf.lp import Lp, RowBlock
from pp_switching.runtime.clock import Clock


class AngleEvaluator(Evaluator):
    """With `elastic`, the cost is instead the MW by which the voltage law and outage limits must give way."""

    def __init__(self, problem: Problem, elastic: bool = False) -> None:
        super().__init__(problem)
        grid, scope, program = problem.grid, problem.scope, problem.only(problem.unswitched).program
        state = State.normal(problem)
        self._there = there = state.flow >= 0
        self._law = voltage_law(problem, state, there)
        self._law_rows = program.row_count + np.arange(len(self._law))
        # With a fixed shift, the range of the flow already holds the limits of a closed branch.
        self._limited = there & (problem.shift >= 0) & np.isfinite(scope.closed_angle).any(axis=0)
        self._angle_rows = program.row_count + len(self._law) + np.arange(np.count_nonzero(self._limited))
        differences = angle_differences(problem, state, self._limited, np.zeros((2, *there.shape)))
        program = program.with_rows(self._law, differences)
        # An extendable branch's largest rating is implied by its own rows, which should keep their duals.
        bounds = np.array([pick(program.lower, problem.flow), pick(program.upper, problem.flow)])
        self._flow_range = np.where(
            problem.flow_range == [-grid.limit, grid.limit], bounds, problem.flow_range
        )
        self._relief = np.full(there.shape, -1)
        self.lp = Lp(self._made_elastic(program) if elastic else program)

    def _made_elastic(self, program: Program) -> Program:
        program = program.without_costs().with_slacks(self._law_rows, 1.0)
        self._relief[self._there] = program.column_count + np.arange(len(self._law))
        return program.with_columns(len(self._law), 0.0, np.inf, 1.0)

    def _set_topology(self, topology: Flags, integers: Floats | None) -> None:
        problem, lp, there = self.problem, self.lp, self._there
        closed = problem.closed_in_snapshots(topology)
        lp.set_bounds(problem.flow[there], *np.where(closed, self._flow_range, 0.0)[:, there])
        # With no flow, the voltage law's row is the susceptance times the angle across the open breaker.
        play = np.where(closed, 0.0, np.abs(problem.grid.susceptance) * problem.scope.open_angle)[there]
        lp.set_row_bounds(self._law_rows, self._law.lower - play, self._law.upper + play)
        if len(self._angle_rows):
            across = np.where(closed, problem.scope.closed_angle[:, None], [[[-np.inf]], [[np.inf]]])
            lp.set_row_bounds(self._angle_rows, *across[:, self._limited])
        lossless = problem.loss[~closed & (problem.loss >= 0)]
        fixed = [(problem.decisions, problem.decision_values(topology)), (lossless, np.zeros(len(lossless)))]
        for columns, values in fixed if integers is None else [*fixed, (problem.integers, integers)]:
            if len(columns):
                lp.set_bounds(columns, values, values)

    def _rows(self, factors: list[Factors], limits: Ints) -> tuple[RowBlock, Floats]:
        """Two rows for each limit, upper then lower; also the outage shares."""
        shares = np.zeros(len(limits))
        for snapshot in np.unique(limits[:, 0]):
            own = limits[:, 0] == snapshot
            shares[own] = outage_shares(factors[snapshot], limits[own])
        snapshot, branch, outage = np.repeat(limits, 2, axis=0).T
        sign, flow = np.tile([1.0, -1.0], len(limits)), self.problem.flow
        terms = [(sign, flow[snapshot, branch]), (sign * np.repeat(shares, 2), flow[snapshot, outage])]
        emergency = np.repeat(limit_range(self.problem, limits)[1], 2)
        rows = Rows.of([*terms, (-1.0, self._relief[snapshot, branch])], upper=emergency)
        matrix = rows.matrix(self.lp.program.column_count)
        return RowBlock(matrix.indptr, matrix.indices, matrix.data, rows.lower, rows.upper), shares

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
        # Factorising also rejects a topology whose reactances cancel, where this LP could choose the flows.
        factorised = problem.scope.security is not None or (problem.grid.susceptance < 0).any()
        factors = self.factors(topology) if factorised else []
        limits = NO_LIMITS if near is None else near.limits
        lp.load(
            self._rows(factors, limits)[0] if len(limits) else None,
            *(() if near is None else (near.basis, near.values)),
        )
        self._set_topology(topology, integers)
        while True:
            vertex = lp.solve(clock.seconds_left, precise, cutoff)
            if vertex is None or vertex.objective >= cutoff:
                return None
            flow = pick(vertex.values, problem.flow, 0.0)
            broken = outage_overloads(problem, factors, flow, limits)
            if not len(broken):
                break
            lp.add_rows(self._rows(factors, broken)[0])
            limits = np.concatenate([limits, broken])
        closed, count = problem.closed_in_snapshots(topology), problem.program.column_count
        price = pick(vertex.row_duals, problem.balance, 0.0)
        law_price = np.zeros_like(flow)
        law_price[self._there] = vertex.row_duals[self._law_rows]
        reduced = vertex.reduced_costs[:count]
        reduced[problem.flow[self._there & ~closed]] = 0.0
        return Point(
            topology=topology,
            cost=vertex.objective,
            values=vertex.values[:count],
            reduced_costs=reduced,
            row_duals=vertex.row_duals[: problem.program.row_count],
            flow=flow,
            angle=vertex.values[problem.angle],
            price=price,
            push_price=np.where(
                closed, law_price, price[:, problem.grid.from_node] - price[:, problem.grid.to_node]
            ),
            limits=limits,
            limit_duals=vertex.added_duals[::2] - vertex.added_duals[1::2],
            basis=lp.basis(),
        )
