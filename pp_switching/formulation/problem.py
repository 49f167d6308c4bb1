"""The switching problem in matrix form, before a topology or a big-M is chosen.

A *topology* is a (G, K) mask of closed branches: G is 1, or the number of snapshots.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from pp_switching.core.errors import InputError
from pp_switching.core.grid import Dispatch, Flags, Floats, Grid, Ints, element_id
from pp_switching.core.options import Options
from pp_switching.formulation import variables
from pp_switching.formulation.program import ModelMatrices, Program, Rows, pick
from pp_switching.formulation.scope import Scope

_TOLERANCE = 1e-6


@dataclass(frozen=True, eq=False)
class Problem:
    """Index arrays hold columns or rows of `program`, and -1 where there is none."""

    grid: Grid
    scope: Scope
    options: Options
    program: Program  # the dispatch model with the user's rows; no voltage law, budget or charges
    flow: Ints  # (S, K)
    angle: Ints  # (S, N)
    balance: Ints  # (S, N) rows
    shift: Ints  # (S, K) in degrees
    loss: Ints  # (S, K)
    status: Ints  # (G, K)
    change: Ints  # (G, K)
    acted: Ints  # (K,)
    initial: Flags  # (K,) statuses before the first snapshot
    may_close: Flags  # (G, K)
    may_open: Flags  # (G, K)
    budget: int | None  # most actions in each topology
    exact_budget: bool

    @cached_property
    def unswitched(self) -> Flags:
        return np.tile(self.grid.closed, (self.scope.group_count, 1))

    @cached_property
    def free(self) -> Flags:
        """(G, K) statuses that are left to choose."""
        return self.may_close & self.may_open

    @cached_property
    def nearest_allowed(self) -> Flags:
        """The unswitched topology, but for statuses that are forced."""
        return np.where(self.free, self.unswitched, self.may_close)

    @cached_property
    def spare_actions(self) -> int:
        """The most free statuses of one topology that can differ from the unswitched."""
        forced = int((self.nearest_allowed != self.unswitched).sum(axis=1).min())
        most = int(self.free.sum(axis=1).max())
        return most if self.budget is None else max(0, min(most, self.budget - forced))

    @cached_property
    def decisions(self) -> Ints:
        """The columns whose values follow from the topology."""
        return np.concatenate([columns[columns >= 0] for columns in (self.status, self.change, self.acted)])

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

    @cached_property
    def _rules(self) -> Program:
        return self.program.only_rows(self.rule_rows).only_columns(
            self.decisions, np.zeros(self.program.column_count)
        )

    @cached_property
    def charges(self) -> tuple[float, Floats]:
        """The charges for switching: a constant, and a coefficient for each of `decisions`."""
        cost = np.zeros(self.program.column_count + 1)
        cost[self.change] = self.options.change_cost
        if (self.acted >= 0).any():
            cost[self.acted] = self.options.switching_cost
            return 0.0, cost[self.decisions]
        cost[self.status] = np.where(self.unswitched, -1.0, 1.0) * self.options.switching_cost
        closed_count = np.count_nonzero(self.unswitched & (self.status >= 0))
        return closed_count * self.options.switching_cost, cost[self.decisions]

    def decision_values(self, topology: Flags) -> Floats:
        changed = topology != np.vstack([self.initial, topology[:-1]])
        acted = (topology != self.unswitched).any(axis=0)
        parts = topology[self.status >= 0], changed[self.change >= 0], acted[self.acted >= 0]
        return np.concatenate(parts).astype(float)

    def charge(self, topology: Flags) -> float:
        if not (self.options.switching_cost or self.options.change_cost):
            return 0.0
        constant, coefficients = self.charges
        return max(0.0, float(constant + coefficients @ self.decision_values(topology)))

    def closed_in_snapshots(self, topology: Flags) -> Flags:
        """(S, K)"""
        return topology[self.scope.group] & self.grid.present

    def within_budget(self, topology: Flags) -> bool:
        if self.budget is None:
            return True
        actions = (topology != self.unswitched).sum(axis=1)
        return bool((actions == self.budget).all() if self.exact_budget else (actions <= self.budget).all())

    def obeys_rules(self, topology: Flags) -> bool:
        if not np.where(topology, self.may_close, self.may_open).all():
            return False
        if not len(self.rule_rows):
            return True
        activity = self._rules.matrix @ self.decision_values(topology)
        rules = self._rules
        return bool(
            np.all((activity >= rules.row_lower - _TOLERANCE) & (activity <= rules.row_upper + _TOLERANCE))
        )

    @cached_property
    def states(self) -> list[tuple[int, int, Ints]]:
        """(group, stage, snapshots) for each set of snapshots that always have the same branches closed."""
        pairs, which = np.unique([self.scope.group, self.scope.stage], axis=1, return_inverse=True)
        return [(int(g), int(s), np.flatnonzero(which.ravel() == i)) for i, (g, s) in enumerate(pairs.T)]

    @cached_property
    def islands(self) -> list[Ints]:
        """For each stage, the (N,) islands of the unswitched grid."""
        return [self.scope.graph.islands(present & self.grid.closed) for present in self.scope.stages]

    def holds_together(self, topology: Flags) -> bool:
        """No island is split, and none would be by a listed outage."""
        graph, security = self.scope.graph, self.scope.security
        for group, stage, _ in self.states:
            closed = topology[group] & self.scope.stages[stage]
            if graph.islands(closed).max(initial=0) != self.islands[stage].max(initial=0):
                return False
            if security is not None and (graph.bridges(closed) & security.outages).any():
                return False
        return True

    def allows(self, topology: Flags) -> bool:
        return self.within_budget(topology) and self.obeys_rules(topology) and self.holds_together(topology)

    @cached_property
    def shift_range(self) -> Floats:
        """(2, S, K) rad, the fixed phase shift plus the range of the variable one."""
        bounds = self.program.lower, self.program.upper
        return self.grid.shift + np.radians([pick(bound, self.shift, 0.0) for bound in bounds])

    @cached_property
    def flow_range(self) -> Floats:
        """(2, S, K) MW while closed: the ratings, the model's bounds and the limits on angle difference."""
        grid, program = self.grid, self.program
        least, most = self.shift_range
        angles = np.array([self.scope.closed_angle[0] - most, self.scope.closed_angle[1] - least])
        by_angle = np.where(grid.susceptance > 0, angles, angles[::-1]) * grid.susceptance
        lower = np.maximum.reduce([-grid.limit, pick(program.lower, self.flow, 0.0), by_angle[0]])
        upper = np.minimum.reduce([grid.limit, pick(program.upper, self.flow, 0.0), by_angle[1]])
        return np.where(grid.present, [lower, upper], 0.0)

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

    @cached_property
    def local_rows(self) -> Ints:
        """Rows that are neither a nodal balance nor a rule."""
        return np.setdiff1d(np.arange(self.program.row_count), np.append(self.balance, self.rule_rows))

    @cached_property
    def is_plain(self) -> bool:
        """The network enters only through the nodal balance and a range for each flow."""
        network = np.concatenate([self.flow[self.flow >= 0], self.angle.ravel(), self.decisions])
        program = self.program
        bounded = np.isfinite(program.lower[self.angle]) | np.isfinite(program.upper[self.angle])
        anchors = sum(self.islands[stage].max(initial=-1) + 1 for stage in self.scope.stage)
        return not (
            program.matrix[self.local_rows][:, network].nnz
            or program.cost[network].any()
            or program.square[network].any()
            or np.count_nonzero(bounded) > anchors
            or (program.lower[self.angle] != program.upper[self.angle])[bounded].any()
            or (self.shift >= 0).any()
            or (self.loss >= 0).any()
            or np.isfinite(self.scope.open_angle)
        )

    def budget_rows(self) -> Rows:
        """``sum of |status - as it stands| <= J``, or ``= J``, in each topology."""
        limit = np.inf if self.budget is None else float(self.budget)
        upper = limit - np.count_nonzero(self.unswitched & (self.status >= 0), axis=1)
        kept = self.scope.candidates
        signs = np.where(self.unswitched, -1.0, 1.0)[:, kept]
        return Rows(
            self.status[:, kept], signs, upper if self.exact_budget else np.full_like(upper, -np.inf), upper
        )

    def topology_count(self) -> float:
        """An upper limit on the number of topologies, or inf if it is vast."""
        free, spare = int(self.free.sum(axis=1).max()), self.spare_actions
        if spare * self.scope.group_count > 40:
            return math.inf
        sizes = [spare] if self.exact_budget else range(spare + 1)
        return float(sum(math.comb(free, size) for size in sizes)) ** self.scope.group_count

    def pinned(self, topology: Flags, where: Flags | bool = True) -> "Problem":
        """The same problem with some statuses held as in `topology`."""
        return replace(
            self,
            may_close=np.where(where, topology, self.may_close),
            may_open=np.where(where, ~topology, self.may_open),
        )

    def only(self, topology: Flags) -> "Problem":
        """The dispatch of one topology, whether or not the rules allow it."""
        lower, upper = self.program.row_lower.copy(), self.program.row_upper.copy()
        lower[self.rule_rows], upper[self.rule_rows] = -np.inf, np.inf
        program = replace(self.program, row_lower=lower, row_upper=upper)
        return replace(self.pinned(topology), program=program, budget=None, exact_budget=False)


def pose_problem(
    grid: Grid, scope: Scope, options: Options, dispatch: Dispatch, matrices: ModelMatrices
) -> Problem:
    model, program = dispatch.model, matrices.program

    def columns(labels: Ints | None) -> Ints:
        return np.full(grid.shift.shape, -1) if labels is None else matrices.columns(labels)

    def per_branch(name: str, count: int) -> Ints:
        labels = np.full((count, len(grid.branches)), -1)
        if name in model.variables:
            labels[:, scope.candidates] = model.variables[name].labels.to_numpy()
        return matrices.columns(labels)

    flow, status = columns(dispatch.flow), per_branch(variables.STATUS, scope.group_count)
    may_close = np.where(status >= 0, pick(program.upper, status) > 1 - _TOLERANCE, grid.closed)
    may_open = np.where(status >= 0, pick(program.lower, status) < _TOLERANCE, ~grid.closed)
    must_carry = (pick(program.lower, flow, 0.0) > _TOLERANCE) | (
        pick(program.upper, flow, 0.0) < -_TOLERANCE
    )
    np.logical_and.at(may_open, scope.group, ~must_carry)
    may_open &= ~_never_opened(scope)
    _refuse_secure_extendable(grid, scope, dispatch)
    _refuse_loose_balance(grid, dispatch, matrices)
    return Problem(
        grid=grid,
        scope=scope,
        options=options,
        program=program,
        flow=flow,
        angle=columns(model.variables[variables.ANGLE].labels.to_numpy()),
        balance=matrices.rows(dispatch.balance),
        shift=columns(dispatch.shift_degrees),
        loss=columns(dispatch.loss),
        status=status,
        change=per_branch(variables.CHANGE, scope.group_count),
        acted=per_branch(variables.ACTED, 1)[0],
        initial=variables.initial_status(grid, scope, options),
        may_close=may_close,
        may_open=may_open,
        budget=options.budget,
        exact_budget=options.exact_open is not None,
    )


def _never_opened(scope: Scope) -> Flags:
    """(G, K) bridges, and branches whose opening would make a bridge of a listed outage."""
    fixed = np.zeros((scope.group_count, len(scope.candidates)), dtype=bool)
    for stage, present in enumerate(scope.stages):
        classes = scope.graph.cut_classes(present)
        needed = present & (classes == 0)
        if scope.security is not None:
            listed = present & scope.security.outages
            _, members = np.unique(classes, return_inverse=True)
            needed |= present & (np.bincount(members, listed)[members] > listed)
        fixed[np.unique(scope.group[scope.stage == stage])] |= needed
    return fixed


def _refuse_loose_balance(grid: Grid, dispatch: Dispatch, matrices: ModelMatrices) -> None:
    """Prices, big-Ms and shift factors all rest on these rows."""
    rows, program = matrices.rows(dispatch.balance), matrices.program
    is_equation = pick(program.row_lower, rows, 0.0) == pick(program.row_upper, rows, 1.0)
    for _, node in np.argwhere((dispatch.balance >= 0) & ~is_equation):
        raise InputError(
            f"The nodal balance of {grid.describe_node(node)} was removed from the model, or is no equation. "
            "Keep that row, and add terms to its left side instead."
        )


def _refuse_secure_extendable(grid: Grid, scope: Scope, dispatch: Dispatch) -> None:
    if scope.security is not None and dispatch.rating is not None:
        for index in np.flatnonzero(dispatch.rating >= 0):
            raise InputError(
                f"{element_id(grid.branches[index])} is extendable, so it has no rating to apply after an "
                "outage. Fix its capacity, or leave contingencies out."
            )
