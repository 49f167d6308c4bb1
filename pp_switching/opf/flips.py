"""The flows after each of B flips in one snapshot, at the present dispatch. See `network.factors`."""

from dataclasses import dataclass

import numpy as np

from pp_switching.core.grid import Flags, Floats, Ints
from pp_switching.formulation.problem import Problem
from pp_switching.network.factors import Factors, Update
from pp_switching.opf.monitoring import lost_branch
from pp_switching.opf.optimum import Optimum

_BRIDGE = 1e-7  # less than this share of a transfer can go round the branch


def closed_flow(problem: Problem, optimum: Optimum) -> Floats:
    """(S, K) what each branch carries, or would at the present angles if it were closed."""
    grid = problem.grid
    across = optimum.angle.take(grid.from_node, axis=1) - optimum.angle.take(grid.to_node, axis=1)
    would = np.where(grid.present, grid.scaled_susceptance * (across - grid.shift), 0.0)
    return np.where(optimum.statuses[problem.connectivity.group], optimum.flow, would)


def outage_slopes(factors: Factors, monitored: Ints) -> Floats:
    """(rows,) `Update.slope` of each limit's outage; inf where it has none."""
    slopes, single = np.full(len(monitored), np.inf), monitored[:, 2] >= 0
    if single.any():
        distinct, rows = np.unique(monitored[single, 2], return_inverse=True)
        slopes[single] = Update(factors, distinct).slope[rows]
    return slopes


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
        is_bridge = np.abs(update.slope) < _BRIDGE
        flow = np.where(is_bridge, 0.0, closed_flow(problem, optimum)[snapshot, branches])
        return cls(update, branches, update.response, flow, np.where(is_bridge, 1.0, update.slope), is_bridge)

    @property
    def transaction(self) -> Floats:
        return -self.flow / self.slope

    def flows(self, factors: Factors, monitored: Ints, lodf: Floats, slopes: Floats, flow: Floats) -> Floats:
        """(rows, B) the monitored flows after their outage and then the flip: two rank-one updates."""
        watched, lost, susceptance = monitored[:, 1], lost_branch(monitored), factors.susceptance
        on_watched, on_lost = factors.across(self.response, watched), factors.across(self.response, lost)
        onto_flipped = on_lost / slopes
        onto_flipped *= factors.base.susceptance[self.branches, None]
        on_lost *= susceptance[lost]
        slope = self.slope[:, None] - onto_flipped * on_lost
        slope[np.abs(slope) < _BRIDGE] = np.inf
        transaction = (self.flow[:, None] + onto_flipped * flow[lost]) / slope
        transaction[self.branches[:, None] == monitored[:, 2]] = 0.0
        after = (on_watched * susceptance[watched] + on_lost * lodf) * transaction
        after += flow[watched] + lodf * flow[lost]
        after[self.branches[:, None] == watched] = 0.0
        return after.T
