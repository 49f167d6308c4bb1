"""The switching problem, before a topology or a big-M is chosen."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from pp_switching.contingency.losses import Contingencies
from pp_switching.core.ac import AcNetwork
from pp_switching.core.grid import Flags, Floats, Grid, Ints
from pp_switching.core.limits import NO_OUTAGE, Limits
from pp_switching.formulation.curative import CurativeRules, CurativeStates
from pp_switching.formulation.program import Program, pick
from pp_switching.formulation.rules import Rules
from pp_switching.network.connectivity import Connectivity

_ROUNDING = 1e-6  # MW
_HARD = 1000  # times the price of overload, as which screening counts the excess over a hard rating


@dataclass(frozen=True, eq=False)
class DispatchProgram:
    """Index arrays hold columns or rows of `program`, and -1 where there is none."""

    program: Program  # with the user's rows, but no voltage law, budget or charges
    flow: Ints  # (S, K)
    angle: Ints  # (S, N)
    balance: Ints  # (S, N) rows
    shift: Ints  # (S, K) in degrees
    loss: Ints  # (S, K)
    decisions: Ints  # the columns whose values follow from the topology
    overload: Ints  # (S, K) in MW, where limits are priced
    # A port injects ``gain * (first column - second column) + fixed``. P is 0 unless an option needs them.
    port_node: Ints  # (P,)
    port_columns: Ints  # (2, S, P)
    port_gain: Floats  # (S, P)
    port_fixed: Floats  # (S, P)

    def port_injection(self, values: Floats) -> Floats:
        """(S, P) MW"""
        if not self.port_gain.size:
            return self.port_gain
        first, second = pick(values, self.port_columns, 0.0)
        return self.port_gain * (first - second) + self.port_fixed

    def in_columns(self, entries: sparse.coo_array, snapshot: int) -> tuple[sparse.csr_array, Floats]:
        """(rows, K + P) terms in the flows and the ports, as terms in the columns and a constant."""
        count = self.flow.shape[1]
        is_port = entries.col >= count
        rows, ports, values = entries.row[is_port], entries.col[is_port] - count, entries.data[is_port]
        by_p = values * self.port_gain[snapshot, ports]
        columns = np.concatenate(
            [self.flow[snapshot, entries.col[~is_port]], *self.port_columns[:, snapshot, ports]]
        )
        places = np.concatenate([entries.row[~is_port], rows, rows])[columns >= 0], columns[columns >= 0]
        coefficients = np.concatenate([entries.data[~is_port], by_p, -by_p])[columns >= 0]
        constant = np.bincount(rows, values * self.port_fixed[snapshot, ports], entries.shape[0]).astype(
            float
        )
        return sparse.csr_array(
            (coefficients, places), (entries.shape[0], self.program.column_count)
        ), constant

    @cached_property
    def integers(self) -> Ints:
        """The dispatch model's own integer columns, such as unit commitment."""
        return np.setdiff1d(np.flatnonzero(self.program.integer), self.decisions)

    @cached_property
    def rule_rows(self) -> Ints:
        """Rows that a topology meets or breaks whatever the dispatch."""
        others = np.ones(self.program.column_count)
        others[self.decisions] = 0.0
        matrix = abs(self.program.matrix)
        return np.flatnonzero((matrix @ others == 0) & (matrix @ (1 - others) > 0))

    def rule_program(self) -> Program | None:
        """Those rows, on the columns of the decisions alone."""
        if not len(self.rule_rows):
            return None
        return self.program.only_rows(self.rule_rows).only_columns(
            self.decisions, np.zeros_like(self.program.cost)
        )

    @cached_property
    def local_rows(self) -> Ints:
        """Rows that are neither a nodal balance nor a rule."""
        return np.setdiff1d(np.arange(self.program.row_count), np.append(self.balance, self.rule_rows))

    @cached_property
    def injections(self) -> sparse.csr_array:
        """(S * N, columns) MW into each node per unit of each column, flows aside."""
        rows = self.balance.ravel()
        has_row = np.flatnonzero(rows >= 0)
        shape = len(rows), self.program.row_count
        chosen = sparse.csr_array((np.ones(len(has_row)), (has_row, rows[has_row])), shape=shape)
        others = np.ones(self.program.column_count + 1)
        others[self.flow] = 0.0
        matrix = chosen @ self.program.matrix @ sparse.diags_array(others[:-1])
        matrix.eliminate_zeros()
        return matrix

    @cached_property
    def demand(self) -> Floats:
        """(S, N) MW"""
        return pick(self.program.row_upper, self.balance, 0.0)

    def bounds(self, columns: Ints) -> Floats:
        """(2, ...) the least and the most of the columns; 0 where there is none."""
        return np.array([pick(self.program.lower, columns, 0.0), pick(self.program.upper, columns, 0.0)])

    def shift_range(self, fixed: Floats) -> Floats:
        """(2, S, K) rad, the fixed phase shift plus the range of the variable one."""
        return fixed + np.radians(self.bounds(self.shift))

    def injection_range(self) -> Floats:
        """(2, S, N) the least and the most net injection that the bounds of the units allow."""
        entries, demand = self.injections.tocoo(), self.demand
        ends = np.sort(entries.data * self.bounds(entries.col), axis=0)
        return (
            np.array([np.bincount(entries.row, end, demand.size).reshape(demand.shape) for end in ends])
            - demand
        )


def flow_range(grid: Grid, dispatch: DispatchProgram, limits: Limits) -> Floats:
    """(2, S, K) MW. An angle limit is one on the flow, ``b * (angle - shift)``."""
    # The unswitched grid may be exactly at a hard rating, and no unit can move to mend a rounding error.
    rating = np.where(limits.hard[0], limits.normal + _ROUNDING * limits.priced, np.inf)
    angles = limits.closed_angle[:, None] - dispatch.shift_range(grid.shift)[::-1]
    angles = np.where(grid.is_coupler & (angles == 0), [[[-1.0]], [[1.0]]], angles)
    by_angle = np.where(grid.susceptance > 0, angles, angles[::-1]) * grid.susceptance
    least, most = dispatch.bounds(dispatch.flow)
    lower, upper = np.maximum(least, by_angle[0]), np.minimum(most, by_angle[1])
    return np.where(grid.present, [np.maximum(lower, -rating), np.minimum(upper, rating)], 0.0)


@dataclass(frozen=True, eq=False)
class Problem:
    grid: Grid
    connectivity: Connectivity
    dispatch: DispatchProgram
    limits: Limits
    contingencies: Contingencies | None
    rules: Rules
    ac: AcNetwork | None = None  # for ``power_flow="ac"``; the DC OPF does not read it
    curative: CurativeRules | None = None
    curative_states: CurativeStates | None = None  # of one strategy

    def allows(self, statuses: Flags) -> bool:
        return self.rules.admit(statuses) and self.connectivity.holds_together(statuses)

    def only(self, statuses: Flags) -> "Problem":
        """The dispatch of one topology, whether or not the rules allow it."""
        program = self.dispatch.program.without_limits_on(self.dispatch.rule_rows)
        rules = replace(
            self.rules.pinned(statuses),
            budget=None,
            exact_budget=False,
            rows=None,
            stations=(),
            usage=None,
            barred=(),
        )
        return replace(self, dispatch=replace(self.dispatch, program=program), rules=rules)

    @cached_property
    def shift_range(self) -> Floats:
        """(2, S, K) rad, the fixed phase shift plus the range of the variable one."""
        return self.dispatch.shift_range(self.grid.shift)

    @cached_property
    def excess_price(self) -> Floats:
        """(2, S, K) per MW beyond a priced rating, and beyond a hard one, which no answer may pass."""
        return np.multiply.outer([1.0, _HARD], pick(self.dispatch.program.cost, self.dispatch.overload, 0.0))

    @cached_property
    def suits_ptdf(self) -> bool:
        """The network enters only through the nodal balance, a range for each flow, and the angle box."""
        dispatch, program, connectivity = self.dispatch, self.dispatch.program, self.connectivity
        network = np.concatenate(
            [dispatch.flow[dispatch.flow >= 0], dispatch.angle.ravel(), dispatch.decisions]
        )
        lower, upper = dispatch.bounds(dispatch.angle)
        bounded = np.isfinite(lower) | np.isfinite(upper)
        boxed = self.limits.angle_box and np.isfinite([lower, upper]).all()
        anchors = (connectivity.islands.max(axis=1, initial=-1) + 1)[connectivity.period].sum()
        return not (
            program.matrix[dispatch.local_rows][:, network].nnz
            or program.cost[network].any()
            or program.square[network].any()
            or not (boxed or (np.count_nonzero(bounded) <= anchors and (lower == upper)[bounded].all()))
            or (dispatch.shift >= 0).any()
            or (dispatch.loss >= 0).any()
            or np.isfinite(self.limits.open_angle)
            or rated_couplers_in_loops(self.grid, connectivity).any()
        )

    @cached_property
    def dispatch_is_fixed(self) -> bool:
        """Only the overloads cost anything, and at most one column balances each island."""
        dispatch, program = self.dispatch, self.dispatch.program
        if not (self.limits.priced and self.suits_ptdf) or self.limits.angle_box:
            return False
        if len(dispatch.local_rows) or len(dispatch.integers):
            return False
        overload = dispatch.overload[dispatch.overload >= 0]
        entries = dispatch.injections.tocoo()
        snapshot, node = np.divmod(
            entries.row[(program.lower < program.upper)[entries.col]], self.grid.node_count
        )
        islands = np.column_stack(
            [snapshot, self.connectivity.islands[self.connectivity.period[snapshot], node]]
        )
        is_bounded = program.lower[overload].any() or np.isfinite(program.upper[overload]).any()
        return bool(
            len(np.unique(islands, axis=0)) == len(islands)
            and not (np.delete(program.cost, overload).any() or program.square.any())
            and not (is_bounded and self.ac is not None and not self.ac.is_fixed)
        )

    def with_overloads(self, price: Floats | float, most: Floats | float = np.inf) -> "Problem":
        """With a new overload for each rated branch, at an (S, K) `price` and of at `most` so many MW."""
        program, rated = self.dispatch.program, np.isfinite(self.limits.normal) & self.grid.present
        columns = np.where(rated, program.column_count + np.cumsum(rated).reshape(rated.shape) - 1, -1)
        most, price = (np.broadcast_to(values, rated.shape)[rated] for values in (most, price))
        program = program.with_columns(len(price), 0.0, most, price)
        return replace(
            self,
            dispatch=replace(self.dispatch, program=program, overload=columns),
            limits=replace(self.limits, priced=True, by_margin=False),
        )

    def with_program(self, program: Program) -> "Problem":
        """One that continues the present columns and rows."""
        return replace(self, dispatch=replace(self.dispatch, program=program))

    def without_costs(self) -> "Problem":
        return self.with_program(self.dispatch.program.without_costs())

    def penalty(self, snapshot: int, branches: Ints, hard: Flags, excess: Floats) -> Floats:
        """(...) what (..., R) MW beyond some limits add to the objective. The limits come by branch."""
        excess = excess * self.excess_price[hard.astype(int), snapshot, branches]
        largest = np.zeros(excess.shape[:-1])
        if self.limits.by_margin:
            least = self._least_overload[snapshot] * self.grid.weights[snapshot]
            largest = excess[..., ~hard].max(axis=-1, initial=least)
            branches, excess = branches[hard], excess[..., hard]
        if not len(branches):
            return largest
        worst = np.maximum.reduceat(excess, np.unique(branches, return_index=True)[1], axis=-1)
        return largest + np.maximum(worst, 0.0).sum(axis=-1)

    @cached_property
    def _least_overload(self) -> Floats:
        return self.dispatch.bounds(self.dispatch.overload)[0].min(axis=1, initial=0.0)

    def margin(self, snapshots: Ints, flow: Floats) -> Floats:
        """(snapshots, 1) MW below its rating at which a flow still counts, given the flows with all in."""
        if not self.limits.by_margin:
            return np.zeros((len(snapshots), 1))
        room = np.where(self.limits.hard[0, snapshots], np.inf, self.limits.normal[snapshots] - np.abs(flow))
        return np.clip(room.min(axis=1), 0.0, -self._least_overload[snapshots])[:, None]


def per_normal_rating(problem: Problem, limits: Ints) -> Floats:
    """For rows of (snapshot, branch, contingency): what one more MW of the branch's rating adds to each."""
    factor = np.where(limits[:, 2] == NO_OUTAGE, 1.0, problem.limits.emergency_factor[limits[:, 1]])
    if problem.curative is not None and problem.curative_states is not None:
        before = np.isin(limits[:, 2], problem.curative_states.numbers)
        factor[before] = problem.curative.temporary.emergency_factor[limits[before, 1]]
    if (listed := problem.contingencies) is not None and len(
        after := np.flatnonzero(limits[:, 2] != NO_OUTAGE)
    ):
        factor[after] *= (
            1 - listed.by_snapshot[0].branches[limits[after, 2] % len(listed), limits[after, 1]] % 1
        )
    return factor


def rated_couplers_in_loops(grid: Grid, connectivity: Connectivity) -> Flags:
    """(K,) No law says how flow splits in a loop without reactance, so the LP chooses, as PyPSA's does."""
    rated = grid.is_coupler & np.isfinite(grid.limit).any(axis=0)
    return rated & ~connectivity.graph.bridges(grid.is_coupler) if rated.any() else rated
