"""The DC OPF of one topology after another: what its two forms, by PTDF and by angles, have in common."""

import copy
import math
import time
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from pp_switching.core.clock import Clock
from pp_switching.core.grid import Flags, Floats
from pp_switching.core.topology import RECONFIGURING, Topology, action_count, only
from pp_switching.formulation.problem import Problem
from pp_switching.formulation.reconfigured import reconfigured
from pp_switching.network.balancing import unswitched_network
from pp_switching.network.factorisation import SingularNetworkError
from pp_switching.network.factors import Factors, LinearNetwork
from pp_switching.opf.dense_lp import DenseLp
from pp_switching.opf.lp import Lp
from pp_switching.opf.monitoring import NONE_MONITORED
from pp_switching.opf.optimum import Optimum

_KEPT_NUMBERS, _KEPT_OPFS = 1e7, (2, 40)  # each reconfigured grid keeps tables of its branches by its nodes
_RECENT, _SIMILAR = 20, 3  # solves, and branches by which topologies differ
_WARM_SHARE = 0.25  # of the time of a cold solve, until a warm one has been timed


@dataclass
class Tally:
    solves: int = 0
    iterations: int = 0
    seconds: float = 0.0
    """What one of the latest solves took, on average, where it began at a similar topology."""
    first_seconds: float = 0.0
    _timed: int = 0

    def time(self, seconds: float, is_warm: bool) -> None:
        self.first_seconds = self.first_seconds or seconds
        if is_warm:
            self._timed += 1
            self.seconds += (seconds - self.seconds) / min(self._timed, _RECENT)
        elif not self._timed:
            self.seconds = seconds * _WARM_SHARE


class DcOpf(ABC):
    """Dispatches topologies that keep the grid together. Not for sharing between threads."""

    lp: Lp | DenseLp

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.tally = Tally()
        self.networks: dict[int, LinearNetwork] = {}
        self.last_limits = NONE_MONITORED  # those that the last solve needed, even if it found no optimum
        self._last: Optimum | None = None
        self._reconfigured: dict[Topology, DcOpf] = {}  # the latest last
        self.like: Callable[[Problem], DcOpf] = type(self)  # makes one of the same kind

    def for_topology(self, topology: Topology) -> "DcOpf":
        """The OPF of the grid with that topology's splits and taps."""
        if (taken := only(topology, *RECONFIGURING)) == self.problem.rules.decisions.taken:
            return self
        kept = self._reconfigured
        if (opf := kept.pop(taken, None)) is None:
            opf = self.like(reconfigured(self.problem, taken))
            opf.tally, grid, split = self.tally, self.problem.grid, opf.problem
            if np.array_equal(grid.susceptance, split.grid.susceptance):
                shared = self.network(0).split(split.connectivity.graph, split.grid.origin)
                opf.networks = {} if shared is None else {0: shared}
            if len(kept) >= np.clip(_KEPT_NUMBERS // (len(grid.branches) * grid.node_count), *_KEPT_OPFS):
                del kept[next(iter(kept))]
        kept[taken] = opf
        return opf

    def with_problem(self, problem: Problem) -> "DcOpf":
        """For other limits after contingencies. The two share their LP, so they must take turns."""
        opf = copy.copy(self)
        opf.problem = problem
        return opf

    def dispatch(
        self,
        topology: Topology,
        clock: Clock | None = None,
        *,
        integers: Floats | None = None,
        near: Optimum | None = None,
        cutoff: float = math.inf,
        precise: bool = False,
    ) -> Optimum | None:
        """`solve` for any topology. Here `cutoff` includes the charges for switching."""
        opf = self.for_topology(topology)
        decisions = opf.problem.rules.decisions
        statuses = decisions.statuses(topology)
        cutoff -= decisions.charge(statuses)
        return opf.solve(statuses, clock, integers=integers, near=near, cutoff=cutoff, precise=precise)

    def carry_on(self, networks: dict[int, LinearNetwork], near: Optimum | None = None) -> None:
        """With the factorisations of the same grid, which it adds to, and a start for its first LP."""
        self.networks, self._last = networks, near

    def network(self, period: int) -> LinearNetwork:
        if period not in self.networks:
            self.networks[period] = unswitched_network(self.problem.grid, self.problem.connectivity, period)
        return self.networks[period]

    def factors(self, statuses: Flags) -> list[Factors]:
        """For each snapshot."""
        problem = self.problem
        by_snapshot: dict[int, Factors] = {}
        for group, period, snapshots in problem.connectivity.configurations:
            factors = self.network(period).factors(statuses[group] & problem.connectivity.built[period])
            by_snapshot.update(dict.fromkeys(snapshots.tolist(), factors))
        return [by_snapshot[snapshot] for snapshot in range(len(by_snapshot))]

    def solve(
        self,
        statuses: Flags,
        clock: Clock | None = None,
        *,
        integers: Floats | None = None,
        near: Optimum | None = None,
        cutoff: float = math.inf,
        precise: bool = False,
    ) -> Optimum | None:
        """None if infeasible or no cheaper than `cutoff`. Integer columns are relaxed unless given."""
        self.tally.solves += 1
        started, iterations, near = time.monotonic(), self.lp.iterations, near or self._last
        if clock is not None:
            clock.count()
        try:
            optimum = self._solve(statuses, clock or Clock(), integers, near, cutoff, precise)
        except SingularNetworkError:
            return None
        finally:
            self.tally.iterations += self.lp.iterations - iterations
            is_warm = (
                near is not None and np.count_nonzero((near.statuses != statuses).any(axis=0)) <= _SIMILAR
            )
            self.tally.time(time.monotonic() - started, bool(is_warm))
        self._last = optimum or self._last
        return optimum

    def _optimum(self, statuses: Flags, values: Floats, **rest: Any) -> Optimum:
        decisions = self.problem.rules.decisions
        return Optimum(
            topology=decisions.topology(statuses),
            charge=decisions.charge(statuses),
            flips=int(np.count_nonzero(statuses != decisions.unswitched)) + action_count(decisions.taken),
            integers=values[self.problem.dispatch.integers].round(),
            statuses=statuses,
            values=values,
            **rest,
        )

    @abstractmethod
    def _solve(
        self,
        statuses: Flags,
        clock: Clock,
        integers: Floats | None,
        near: Optimum | None,
        cutoff: float,
        precise: bool,
    ) -> Optimum | None: ...


def allowed(problem: Problem, opf: DcOpf, topology: Topology) -> bool:
    """`Problem.allows` for any topology."""
    statuses = problem.rules.decisions.statuses(topology)
    return problem.rules.admit(statuses, topology) and opf.for_topology(
        topology
    ).problem.connectivity.holds_together(statuses)
