"""The overload of a topology whose dispatch is fixed, and of every flip from it. Neither needs an LP.

    overload[k] = max(0, |f[k]| - rating[k], |worst f'[k]| - emergency[k])

Each overloaded branch's worst limit has its price as dual. For a flip, the same formula over the monitored
limits alone is exact for those limits, and so a lower bound on the new overload.
"""

from dataclasses import replace

import numpy as np

from pp_switching.core.clock import Clock
from pp_switching.core.grid import Flags, Floats, Ints
from pp_switching.core.limits import NO_OUTAGE
from pp_switching.formulation.problem import Problem
from pp_switching.network.factors import Factors
from pp_switching.opf.flips import Flips, PostContingency
from pp_switching.opf.monitoring import OVERLOAD, after_contingencies, lost_branch, other_terms
from pp_switching.opf.optimum import Optimum
from pp_switching.opf.ptdf_lp import PtdfOpf
from pp_switching.opf.screening import Screen

_NEAR = 0.8  # of its rating, from which a flow is monitored
_FLIP_BLOCK_NUMBERS = 100_000


class FixedOpf(PtdfOpf):
    """For problems that are `Problem.dispatch_is_fixed`. Only a `precise` solve, for prices, runs the LP."""

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        self.lp.load()
        vertex = self.lp.solve()
        self._values = None if vertex is None else self._all_values(vertex.values)
        self._price = problem.excess_price[0]
        if vertex is not None:
            self._injection = self._injected(vertex.values)

    def _solve(
        self,
        statuses: Flags,
        clock: Clock,
        integers: Floats | None,
        near: Optimum | None,
        cutoff: float,
        precise: bool,
    ) -> Optimum | None:
        if precise or self._values is None:
            near = (
                None
                if near is None
                else replace(near, monitored=near.monitored[near.monitored_duals != 0], basis=None)
            )
            return super()._solve(statuses, clock, integers, near, cutoff, precise)
        problem, limits, dispatch = self.problem, self.problem.limits, self.problem.dispatch
        factors, closed = self.factors(statuses), problem.connectivity.closed(statuses)
        flow, angle = self._power_flow(factors, self._injection)
        if (closed & (np.maximum(flow - limits.flow[1], limits.flow[0] - flow) > OVERLOAD)).any():
            return None
        near_limits = np.nonzero(np.abs(flow) > _NEAR * limits.normal)
        side = np.sign(flow[near_limits]).astype(int) * ~limits.hard[0][near_limits]
        rows, worst = after_contingencies(problem, factors, flow, self._values, _NEAR * limits.emergency)
        monitored = np.vstack([np.column_stack([*near_limits, np.full(len(side), NO_OUTAGE), side]), rows])
        order = np.lexsort((monitored[:, 1], monitored[:, 0]))
        monitored, flows = monitored[order], np.append(flow[near_limits], worst)[order]
        snapshot, branch, contingency, side = monitored.T
        excess = np.abs(flows) - limits.rating(snapshot, branch, contingency)
        if (excess[side == 0] > 2 * OVERLOAD).any():
            return None
        overload = np.zeros_like(flow)
        np.maximum.at(overload, (snapshot, branch), excess * (side != 0))
        if (cost := float(np.vdot(self._price, overload)) + dispatch.program.offset) >= cutoff:
            return None
        binds = (excess == overload[snapshot, branch]) & (excess > 0) & (side != 0)
        binds[1:] &= ~(binds[:-1] & (np.diff(monitored[:, :2], axis=0) == 0).all(axis=1))
        duals = -side * binds * self._price[snapshot, branch]
        # The LODFs that the law prices need follow from the flows.
        lost = np.pad(flow, ((0, 0), (0, 1)))[snapshot, lost_branch(problem, monitored)]
        taken_up = flows - flow[snapshot, branch]
        lodf = np.divide(taken_up, lost, out=np.zeros(len(lost)), where=np.abs(lost) > OVERLOAD)
        price, law_price = self._congestion(
            factors, monitored, duals, lodf, other_terms(problem, factors, monitored[binds]), duals[binds]
        )
        values = self._values.copy()
        values[dispatch.flow], values[dispatch.angle], values[dispatch.overload] = flow, angle, overload
        return self._optimum(
            statuses=statuses,
            cost=cost,
            values=values[:-1],
            reduced_costs=np.zeros(len(values) - 1),
            row_duals=np.zeros(dispatch.program.row_count),
            flow=flow,
            angle=angle,
            price=price,
            law_price=law_price,
            monitored=monitored,
            monitored_duals=duals,
            basis=None,
        )


class OverloadScreen(Screen):
    def lower_bounds(self, optimum: Optimum, factors: list[Factors], branches: Ints) -> Floats:
        """On the cost after each flip; -inf where nothing is known."""
        if self.problem.grid.is_coupler.any():
            return np.full(len(branches), -np.inf)
        bounds = np.full(len(branches), self.problem.dispatch.program.offset)
        for snapshot, own in enumerate(factors):
            bounds += self._penalty(optimum, snapshot, own, branches, only_exact=True)
        return bounds

    def in_snapshot(
        self, optimum: Optimum, snapshot: int, factors: Factors, branches: Ints, cutoff: float
    ) -> Floats:
        dispatch = self.problem.dispatch
        own = dispatch.overload[snapshot][dispatch.overload[snapshot] >= 0]
        now = dispatch.program.cost[own] @ optimum.values[own]
        return self._penalty(optimum, snapshot, factors, branches, only_exact=False) - now

    def _penalty(
        self, optimum: Optimum, snapshot: int, factors: Factors, branches: Ints, only_exact: bool
    ) -> Floats:
        problem, monitored = self.problem, optimum.monitored[optimum.monitored[:, 0] == snapshot]
        states = PostContingency(problem, optimum, snapshot, factors)
        limits = states.at(monitored[np.argsort(monitored[:, 1], kind="stable")])
        limits, penalty = limits[limits.exact | (not only_exact)], np.zeros(len(branches))
        size = max(16, _FLIP_BLOCK_NUMBERS // max(len(limits.flow), 1))
        for start in range(0, len(branches), size):
            flips = Flips.of(problem, optimum, snapshot, factors, branches[start : start + size])
            penalty[start : start + size] = limits.penalty(flips.flows(factors, limits, states))
            self.leverage[flips.branches] = np.where(flips.is_bridge, 0.1, 1 / np.abs(flips.slope))
        return penalty
