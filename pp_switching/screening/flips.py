"""The flows after each of B flips in one snapshot, at the present dispatch. See `contingency.update`."""

from dataclasses import dataclass

import numpy as np

from pp_switching.contingency.dc import Scan
from pp_switching.contingency.update import pivot, transaction_after_outage
from pp_switching.core.grid import Flags, Floats, Ints
from pp_switching.formulation.problem import Problem
from pp_switching.network.factors import Factors, Update
from pp_switching.opf.monitoring import OVERLOAD, is_other, lodf_of, lost_branch
from pp_switching.opf.optimum import Optimum


def closed_flow(problem: Problem, optimum: Optimum) -> Floats:
    """(S, K) what each branch carries, or would at the present angles if it were closed."""
    grid = problem.grid
    across = optimum.angle.take(grid.from_node, axis=1) - optimum.angle.take(grid.to_node, axis=1)
    would = np.where(grid.present, grid.scaled_susceptance * (across - grid.shift), 0.0)
    return np.where(optimum.statuses[problem.connectivity.group], optimum.flow, would)


@dataclass(frozen=True, eq=False)
class LimitFlows:
    """R monitored limits of one snapshot, with their flows at the present dispatch."""

    monitored: Ints  # (R, 4)
    lost: Ints  # (R,) as in `lost_branch`
    lodf: Floats
    slopes: Floats  # `Update.slope` of that branch; inf where there is none
    other: Ints  # the row of `PostContingency.change`
    flow: Floats
    rating: Floats
    hard: Flags
    exact: Flags  # whether the update by a flip or a split is

    def __getitem__(self, rows: Ints | Flags) -> "LimitFlows":
        return LimitFlows(*(array[rows] for array in vars(self).values()))

    def __add__(self, more: "LimitFlows") -> "LimitFlows":
        return LimitFlows(*map(np.concatenate, zip(vars(self).values(), vars(more).values(), strict=True)))


class PostContingency:
    """The states after the contingencies that an optimum monitors in one snapshot.

    The loss of one branch is a rank-one update. Any other contingency is taken as the `change` that it makes
    to the flows and the ports, which is exact where it only moves power.
    """

    def __init__(self, problem: Problem, optimum: Optimum, snapshot: int, factors: Factors) -> None:
        self._problem, self._factors, self.flow = problem, factors, optimum.flow[snapshot]
        self._snapshot = snapshot
        self.injection = problem.dispatch.port_injection(optimum.values)[snapshot]
        known = optimum.monitored[optimum.monitored[:, 0] == snapshot]
        self._others = np.unique(known[is_other(problem, known), 2])
        # The last row is for the limits that have no such contingency.
        self.change = np.zeros((len(self._others) + 1, len(self.flow)))
        self.port_change = np.zeros((len(self.change), len(self.injection)))
        self._exact = np.ones(len(self.change), dtype=bool)
        if problem.contingencies is not None and len(self._others):
            scan = Scan(problem.contingencies, snapshot, factors)
            after = np.vstack([block.flow for block in scan.flows(self.flow, self.injection, self._others)])
            island = problem.connectivity.islands[problem.connectivity.period[snapshot]]
            ports = scan.losses.injection_after(
                self._others, self.injection, island[problem.dispatch.port_node]
            )
            self.change[:-1], self.port_change[:-1] = after - self.flow, ports - self.injection
            removes = scan.losses.transfers.removes[scan.losses.transfers.first[self._others]]
            self._exact[:-1] = ~removes & problem.grid.closed.all()

    def at(self, monitored: Ints) -> LimitFlows:
        problem, (snapshot, branch, contingency, _) = self._problem, monitored.T
        lost, slopes = lost_branch(problem, monitored), np.full(len(monitored), np.inf)
        lodf = lodf_of(self._factors, monitored, lost)
        if (alone := lost >= 0).any():
            slopes[alone] = self._factors.slopes(lost[alone])
        other = np.where(is_other(problem, monitored), np.searchsorted(self._others, contingency), -1)
        flow = self.flow[branch] + lodf * self.flow[lost] + self.change[other, branch]
        hard = problem.limits.is_hard(snapshot, branch, contingency)
        rating = problem.limits.rating(snapshot, branch, contingency) + 2 * OVERLOAD * hard
        return LimitFlows(monitored, lost, lodf, slopes, other, flow, rating, hard, self._exact[other])

    def penalty(self, limits: LimitFlows, change: Floats | float = 0.0) -> Floats:
        """`Problem.penalty` after a (..., R) change of the flows."""
        excess = np.abs(limits.flow + change) - limits.rating
        return self._problem.penalty(self._snapshot, limits.monitored[:, 1], limits.hard, excess)


@dataclass(frozen=True, eq=False)
class Flips:
    update: Update
    branches: Ints  # (B,)
    response: Floats  # (B, X) angles per MW sent from end to end
    flow: Floats  # (B,) MW that the branch carries, or would if it were closed
    slope: Floats  # (B,)
    is_bridge: Flags  # (B,)

    @classmethod
    def of(
        cls, problem: Problem, optimum: Optimum, snapshot: int, factors: Factors, branches: Ints
    ) -> "Flips":
        update = Update(factors, branches)
        is_bridge = np.isinf(pivot(update.slope))
        flow = np.where(is_bridge, 0.0, closed_flow(problem, optimum)[snapshot, branches])
        return cls(update, branches, update.response, flow, np.where(is_bridge, 1.0, update.slope), is_bridge)

    @property
    def transaction(self) -> Floats:
        return -self.flow / self.slope

    def flows(self, factors: Factors, limits: LimitFlows, states: PostContingency) -> Floats:
        """(B, R) the monitored flows after their contingency and then the flip: two rank-one updates."""
        watched, lost, susceptance = limits.monitored[:, 1], limits.lost, factors.susceptance
        on_watched, on_lost = factors.across(self.response, watched), factors.across(self.response, lost)
        onto_flipped = on_lost / limits.slopes
        onto_flipped *= factors.base.susceptance[self.branches, None]
        on_lost *= susceptance[lost]
        carried = self.flow[:, None]
        if len(states.change) > 1:
            carried = carried + states.change[:, self.branches].T[:, limits.other]
        # A transaction takes from the other branches what an angle along its column adds to them.
        transaction = transaction_after_outage(self.slope, -carried, on_lost, onto_flipped, states.flow[lost])
        transaction[self.branches[:, None] == lost] = 0.0
        after = (on_watched * susceptance[watched] + on_lost * limits.lodf) * transaction
        after += limits.flow
        after[self.branches[:, None] == watched] = 0.0
        return after
