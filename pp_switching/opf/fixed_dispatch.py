"""The overload of a topology whose dispatch is fixed, which needs no LP.

    overload[k] = max(0, |f[k]| - rating[k], |worst f'[k]| - emergency[k])

Each overloaded branch's worst limit has its price as dual. For a margin, only the worst of all has.
"""

from dataclasses import replace

import numpy as np

from pp_switching.core.clock import Clock
from pp_switching.core.grid import Flags, Floats
from pp_switching.core.limits import NO_OUTAGE
from pp_switching.formulation.problem import Problem
from pp_switching.opf.monitoring import OVERLOAD, after_contingencies, lost_branch, other_terms
from pp_switching.opf.optimum import Optimum
from pp_switching.opf.ptdf_lp import PtdfOpf

_NEAR = 0.8  # of its rating, from which a flow is monitored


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
        passed = np.nonzero(closed & (np.maximum(flow - limits.flow[1], limits.flow[0] - flow) > OVERLOAD))
        if len(passed[0]):
            self.last_limits = np.column_stack(np.broadcast_arrays(*passed, NO_OUTAGE, 0))
            return None
        margin = problem.margin(np.arange(len(flow)), flow)
        near_limits = np.nonzero(closed & (np.abs(flow) > _NEAR * limits.normal - margin))
        side = np.where(flow[near_limits] < 0, -1, 1) * ~limits.hard[0][near_limits]
        floor = _NEAR * limits.emergency - margin
        rows, worst = after_contingencies(problem, factors, flow, self._values, floor)
        monitored = np.vstack([np.column_stack([*near_limits, np.full(len(side), NO_OUTAGE), side]), rows])
        order = np.lexsort((monitored[:, 1], monitored[:, 0]))
        monitored, flows = monitored[order], np.append(flow[near_limits], worst)[order]
        snapshot, branch, contingency, side = monitored.T
        excess = np.abs(flows) - limits.rating(snapshot, branch, contingency)
        self.last_limits = monitored[excess > -margin[snapshot, 0]]
        if (excess[side == 0] > 2 * OVERLOAD).any():
            return None
        values, program, priced = self._values.copy(), dispatch.program, np.flatnonzero(side)
        columns = dispatch.overload[snapshot[priced], branch[priced]]
        np.maximum.at(values, columns, excess[priced])
        cost = program.objective(values[:-1])
        if cost >= cutoff or (values[columns] > program.upper[columns]).any():
            return None
        is_worst = (excess[priced] == values[columns]) & (excess[priced] > self._values[columns])
        binds = np.zeros(len(side), dtype=bool)
        binds[priced[is_worst][np.unique(columns[is_worst], return_index=True)[1]]] = True
        duals = -side * binds * self._price[snapshot, branch]
        # The LODFs that the law prices need follow from the flows.
        lost = flow[snapshot, alone := lost_branch(problem, monitored)] * (alone >= 0)
        taken_up = flows - flow[snapshot, branch]
        lodf = np.divide(taken_up, lost, out=np.zeros(len(lost)), where=np.abs(lost) > OVERLOAD)
        price, law_price = self._congestion(
            factors, monitored, duals, lodf, other_terms(problem, factors, monitored[binds]), duals[binds]
        )
        values[dispatch.flow], values[dispatch.angle] = flow, angle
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
