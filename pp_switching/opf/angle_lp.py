"""The DC OPF as a sparse LP in flows and angles, for any model that a user or a host can write.

It is the dispatch model with ``f = b (angle_from - angle_to - shift)`` on closed branches and f = 0 on open
ones.
"""

import numpy as np
from scipy import sparse

from pp_switching.core.clock import Clock
from pp_switching.core.grid import Flags, Floats, Ints
from pp_switching.formulation.equations import NetworkColumns, angle_differences, define_voltage_law
from pp_switching.formulation.problem import Problem
from pp_switching.formulation.program import Program, Rows, pick
from pp_switching.network.factors import Factors
from pp_switching.opf.dc import DcOpf
from pp_switching.opf.lp import Lp, RowBlock
from pp_switching.opf.monitoring import (
    NONE_MONITORED,
    limit_range,
    lodf_of,
    lost_branch,
    other_terms,
    outage_overloads,
    overloads,
)
from pp_switching.opf.optimum import Optimum


class AngleOpf(DcOpf):
    """With `elastic`, the cost is instead the MW by which the voltage law and outage limits must give way."""

    lp: Lp

    def __init__(self, problem: Problem, elastic: bool = False) -> None:
        super().__init__(problem)
        grid, dispatch, limits = problem.grid, problem.dispatch, problem.limits
        program, network = (
            dispatch.program.without_limits_on(dispatch.rule_rows),
            NetworkColumns.normal(problem),
        )
        self._there = there = network.flow >= 0
        self._law = define_voltage_law(problem, network)
        self._law_rows = program.row_count + np.arange(len(self._law))
        # With a fixed shift, the range of the flow already holds the limits of a closed branch.
        self._limited = there & (dispatch.shift >= 0) & np.isfinite(limits.closed_angle).any(axis=0)
        self._angle_rows = program.row_count + len(self._law) + np.arange(np.count_nonzero(self._limited))
        program = program.with_rows(self._law, Rows.of(angle_differences(problem, network, self._limited)))
        # An extendable branch's largest rating is implied by its own rows, which should keep their duals.
        is_rating = (limits.flow == [-grid.limit, grid.limit]) & (not limits.priced)
        self._flow_range = np.where(is_rating, dispatch.bounds(dispatch.flow), limits.flow)
        self._relief, self._elastic = dispatch.overload.copy(), elastic
        self.lp = Lp(self._made_elastic(program) if elastic else program)

    def _made_elastic(self, program: Program) -> Program:
        program = program.without_costs().with_slacks(self._law_rows, 1.0)
        self._relief[self._there] = program.column_count + np.arange(len(self._law))
        return program.with_columns(len(self._law), 0.0, np.inf, 1.0)

    def _set_statuses(self, statuses: Flags, integers: Floats | None) -> None:
        problem, lp, there = self.problem, self.lp, self._there
        closed = problem.connectivity.closed(statuses)
        lp.set_bounds(problem.dispatch.flow[there], *np.where(closed, self._flow_range, 0.0)[:, there])
        # With no flow, the voltage law's row is the susceptance times the angle across the open breaker.
        play = np.where(closed, 0.0, np.abs(problem.grid.scaled_susceptance) * problem.limits.open_angle)[
            there
        ]
        lp.set_row_bounds(self._law_rows, self._law.lower - play, self._law.upper + play)
        if len(self._angle_rows):
            across = np.where(closed, problem.limits.closed_angle[:, None], [[[-np.inf]], [[np.inf]]])
            lp.set_row_bounds(self._angle_rows, *across[:, self._limited])
        lossless = problem.dispatch.loss[~closed & (problem.dispatch.loss >= 0)]
        fixed = [
            (problem.dispatch.decisions, problem.rules.decisions.values(statuses)),
            (lossless, np.zeros(len(lossless))),
        ]
        for columns, values in fixed if integers is None else [*fixed, (problem.dispatch.integers, integers)]:
            if len(columns):
                lp.set_bounds(columns, values, values)

    def _rows(self, factors: list[Factors], monitored: Ints) -> RowBlock:
        """Two rows for each limit, upper then lower."""
        lodf, lost = np.zeros(len(monitored)), lost_branch(self.problem, monitored)
        for snapshot in np.unique(monitored[lost >= 0, 0]):
            in_snapshot = monitored[:, 0] == snapshot
            lodf[in_snapshot] = lodf_of(factors[snapshot], monitored[in_snapshot], lost[in_snapshot])
        twice, flow = np.repeat(monitored, 2, axis=0), self.problem.dispatch.flow
        snapshot, branch, sign = twice[:, 0], twice[:, 1], np.tile([1.0, -1.0], len(monitored))
        terms = [
            (sign, flow[snapshot, branch]),
            (sign * np.repeat(lodf, 2), flow[snapshot, np.repeat(lost, 2)]),
        ]
        upper = sign * limit_range(self.problem.limits, monitored)[::-1].T.ravel()
        relief = np.where(self._elastic | (twice[:, 3] != 0), self._relief[snapshot, branch], -1)
        matrix = Rows.of([*terms, (-1.0, relief)]).matrix(self.lp.program.column_count)
        if (other := other_terms(self.problem, factors, twice)) is not None:
            other[0].resize(matrix.shape)
            matrix, upper = matrix + sparse.diags_array(sign) @ other[0], upper - sign * other[1]
        return RowBlock(matrix.indptr, matrix.indices, matrix.data, np.full(len(upper), -np.inf), upper)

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
        # Factorising also rejects a topology whose reactances cancel, where this LP could choose the flows.
        factorised = problem.contingencies is not None or (problem.grid.susceptance < 0).any()
        factors = self.factors(statuses) if factorised else []
        monitored = NONE_MONITORED if near is None else near.monitored
        lp.load(
            self._rows(factors, monitored) if len(monitored) else None,
            *(() if near is None else (near.basis, near.values)),
        )
        self._set_statuses(statuses, integers)
        while True:
            vertex = lp.solve(clock.seconds_left, precise, cutoff)
            if vertex is None or vertex.objective >= cutoff:
                return None
            flow = pick(vertex.values, problem.dispatch.flow, 0.0)
            broken = overloads(
                problem, np.zeros_like(self._there), flow, vertex.values, monitored
            )  # hard ones are bounds
            if not len(broken):
                broken = outage_overloads(problem, factors, flow, vertex.values, monitored)
            if not len(broken):
                break
            lp.add_rows(self._rows(factors, broken))
            monitored = np.concatenate([monitored, broken])
        closed, count = problem.connectivity.closed(statuses), problem.dispatch.program.column_count
        price = pick(vertex.row_duals, problem.dispatch.balance, 0.0)
        law_price = np.zeros_like(flow)
        law_price[self._there] = vertex.row_duals[self._law_rows]
        reduced = vertex.reduced_costs[:count]
        reduced[problem.dispatch.flow[self._there & ~closed]] = 0.0
        return self._optimum(
            statuses=statuses,
            cost=vertex.objective,
            values=vertex.values[:count],
            reduced_costs=reduced,
            row_duals=vertex.row_duals[: problem.dispatch.program.row_count],
            flow=flow,
            angle=vertex.values[problem.dispatch.angle],
            price=price,
            law_price=np.where(
                closed, law_price, price[:, problem.grid.from_node] - price[:, problem.grid.to_node]
            ),
            monitored=monitored,
            monitored_duals=vertex.added_duals[::2] - vertex.added_duals[1::2],
            basis=lp.basis(),
        )
