"""The switching problem, before a topology or a big-M is chosen."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pp_switching.core.ac import AcNetwork
from pp_switching.core.grid import Flags, Floats, Grid
from pp_switching.core.limits import Contingencies, Limits
from pp_switching.formulation.dispatch import DispatchProgram
from pp_switching.formulation.rules import Rules
from pp_switching.network.connectivity import Connectivity


@dataclass(frozen=True, eq=False)
class Problem:
    grid: Grid
    connectivity: Connectivity
    dispatch: DispatchProgram
    limits: Limits
    contingencies: Contingencies | None
    rules: Rules
    ac: AcNetwork | None = None  # for ``power_flow="ac"``; the DC OPF does not read it

    def allows(self, statuses: Flags) -> bool:
        return self.rules.admit(statuses) and self.connectivity.holds_together(statuses)

    def only(self, statuses: Flags) -> "Problem":
        """The dispatch of one topology, whether or not the rules allow it."""
        program = self.dispatch.program.without_limits_on(self.dispatch.rule_rows)
        rules = replace(self.rules.pinned(statuses), budget=None, exact_budget=False, rows=None, stations=())
        return replace(self, dispatch=replace(self.dispatch, program=program), rules=rules)

    @cached_property
    def shift_range(self) -> Floats:
        """(2, S, K) rad, the fixed phase shift plus the range of the variable one."""
        return self.dispatch.shift_range(self.grid.shift)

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
        return bool(
            len(np.unique(islands, axis=0)) == len(islands)
            and not (
                np.delete(program.cost, overload).any()
                or program.square.any()
                or program.lower[overload].any()
            )
            and np.isinf(program.upper[overload]).all()
        )


def rated_couplers_in_loops(grid: Grid, connectivity: Connectivity) -> Flags:
    """(K,) No law says how flow splits in a loop without reactance, so the LP chooses, as PyPSA's does."""
    rated = grid.is_coupler & np.isfinite(grid.limit).any(axis=0)
    return rated & ~connectivity.graph.bridges(grid.is_coupler) if rated.any() else rated
