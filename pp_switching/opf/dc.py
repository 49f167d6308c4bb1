"""The solved dispatch of one topology, and what the two kinds of LP that find it have in common."""

import math
import time
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any

import numpy as np

from pp_switching.core.errors import InputError
from pp_switching.core.grid import Flags, Floats, Ints, element_id
from pp_switching.formulation.problem import Problem
from pp_switching.network.factors import Factors, LinearNetwork, SingularNetworkError
from pp_switching.opf.lp import Lp
from pp_switching.runtime.clock import Clock

NO_OUTAGE = -1
NO_LIMITS: Ints = np.zeros((0, 3), dtype=int)
_OVERLOAD = 1e-6  # MW
_ADDED_PER_ROUND = 50


@dataclass(frozen=True, eq=False)
class Point:
    """Duals are those of the weighted objective: its change per unit by which a bound rises."""

    topology: Flags
    cost: float
    values: Floats  # by column of the problem's program
    reduced_costs: Floats  # likewise; a flow's is the dual of its range
    row_duals: Floats
    flow: Floats  # (S, K)
    angle: Floats  # (S, N)
    price: Floats  # (S, N)
    push_price: Floats  # (S, K) per MW pushed through the branch against the voltage law
    limits: Ints  # (rows, 3) snapshot, branch and outage of the limits that were added to the LP
    limit_duals: Floats
    basis: Any


@dataclass
class Tally:
    solves: int = 0
    iterations: int = 0
    seconds: float = 0.0
    """What one of the latest solves took, on average."""


class Evaluator(ABC):
    """Dispatches topologies that keep the grid together. Not for sharing between threads."""

    lp: Lp

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.tally = Tally()
        self._networks: dict[int, LinearNetwork] = {}
        self._last: Point | None = None

    def network(self, stage: int) -> LinearNetwork:
        if stage not in self._networks:
            grid, scope = self.problem.grid, self.problem.scope
            closed = scope.stages[stage] & grid.closed
            try:
                self._networks[stage] = LinearNetwork(scope.graph, grid.susceptance, closed)
            except SingularNetworkError:
                negative = [
                    element_id(grid.branches[k]) for k in np.flatnonzero(closed & (grid.susceptance < 0))
                ]
                raise InputError(
                    "A negative reactance cancels the rest of its loop, which leaves the flows undefined. "
                    f"Check the reactance of {', '.join(negative[:10])}."
                ) from None
        return self._networks[stage]

    def factors(self, topology: Flags) -> list[Factors]:
        """For each snapshot."""
        problem = self.problem
        by_snapshot: dict[int, Factors] = {}
        for group, stage, snapshots in problem.states:
            factors = self.network(stage).factors(topology[group] & problem.scope.stages[stage])
            by_snapshot.update(dict.fromkeys(snapshots.tolist(), factors))
        return [by_snapshot[snapshot] for snapshot in range(len(by_snapshot))]

    def evaluate(
        self,
        topology: Flags,
        clock: Clock | None = None,
        *,
        integers: Floats | None = None,
        near: Point | None = None,
        cutoff: float = math.inf,
        precise: bool = False,
    ) -> Point | None:
        """None if infeasible or no cheaper than `cutoff`. Integer columns are relaxed unless given."""
        self.tally.solves += 1
        started = time.monotonic()
        if clock is not None:
            clock.count()
        try:
            point = self._solve(topology, clock or Clock(), integers, near or self._last, cutoff, precise)
        except SingularNetworkError:
            return None
        finally:
            self.tally.iterations = self.lp.iterations
            recent = min(
                max(self.tally.solves - 1, 1), 20
            )  # the first solve is cold, so the second replaces it
            self.tally.seconds += (time.monotonic() - started - self.tally.seconds) / recent
        self._last = point or self._last
        return point

    @abstractmethod
    def _solve(
        self,
        topology: Flags,
        clock: Clock,
        integers: Floats | None,
        near: Point | None,
        cutoff: float,
        precise: bool,
    ) -> Point | None: ...


def limit_range(problem: Problem, limits: Ints) -> Floats:
    """(2, rows) MW"""
    snapshot, branch, outage = limits.T
    normal = problem.flow_range[:, snapshot, branch]
    if problem.scope.security is None:
        return normal
    emergency = problem.scope.security.limit[snapshot, branch]
    return np.where(outage == NO_OUTAGE, normal, [-emergency, emergency])


def outage_shares(factors: Factors, limits: Ints) -> Floats:
    """A limited flow is the branch's own plus this share of the lost branch's."""
    shares = np.zeros(len(limits))
    after = limits[:, 2] != NO_OUTAGE
    if after.any():
        shares[after] = factors.lodf(limits[after, 2], limits[after, 1])
    return shares


def _worst(snapshot: int, excess: Floats, size: Floats, outage: Ints, known: Ints) -> Ints:
    branches = np.flatnonzero(excess > _OVERLOAD)
    if not len(branches):
        return NO_LIMITS
    # A limit in the LP can still be passed by the solver's tolerance.
    seen = set(map(tuple, known[known[:, 0] == snapshot, 1:].tolist()))
    branches = branches[np.argsort(-excess[branches] / (size[branches] + 1.0), kind="stable")]
    pairs = [
        pair for pair in zip(branches.tolist(), outage[branches].tolist(), strict=True) if pair not in seen
    ]
    return np.array([(snapshot, *pair) for pair in pairs[:_ADDED_PER_ROUND]], dtype=int).reshape(-1, 3)


def overloads(problem: Problem, closed: Flags, flow: Floats, known: Ints) -> Ints:
    """The most violated limits of normal operation, but for those `known`."""
    excess = np.where(closed, np.maximum(flow - problem.flow_range[1], problem.flow_range[0] - flow), 0.0)
    no_outage = np.full(flow.shape[1], NO_OUTAGE)
    found = [
        _worst(snapshot, excess[snapshot], problem.grid.limit[snapshot], no_outage, known)
        for snapshot in np.flatnonzero((excess > _OVERLOAD).any(axis=1)).tolist()
    ]
    return np.concatenate([NO_LIMITS, *found])


def outage_overloads(problem: Problem, factors: list[Factors], flow: Floats, known: Ints) -> Ints:
    """For the branches most overloaded after an outage, the limit for their worst outage not yet `known`."""
    security = problem.scope.security
    if security is None:
        return NO_LIMITS
    worst, culprit = np.zeros_like(flow), np.full(flow.shape, NO_OUTAGE)
    for _, _, snapshots in problem.states:
        state = factors[snapshots[0]]
        for outages in state.outage_blocks(np.flatnonzero(security.outages & state.closed)):
            lodf = state.lodf_block(outages)
            for snapshot in snapshots:
                after = lodf * flow[snapshot, outages, None]
                after += flow[snapshot]
                np.abs(after, out=after)
                seen = known[(known[:, 0] == snapshot) & np.isin(known[:, 2], outages)]
                after[np.searchsorted(outages, seen[:, 2]), seen[:, 1]] = 0.0
                most = after.max(axis=0)
                higher = np.flatnonzero((most > worst[snapshot]) & (most > security.limit[snapshot]))
                worst[snapshot, higher] = most[higher]
                culprit[snapshot, higher] = outages[after[:, higher].argmax(axis=0)]
    excess = worst - security.limit
    return np.concatenate(
        [_worst(s, excess[s], security.limit[s], culprit[s], known) for s in range(len(flow))]
    )
