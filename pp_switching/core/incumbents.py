"""The best topologies found so far and the best bound, shared by all who search and prove."""

import math
import threading
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Generic, TypeVar

from pp_switching.core.clock import Clock
from pp_switching.core.grid import Floats
from pp_switching.core.topology import Curative, Topology, action_count

_POOL_SIZE = 200


@dataclass(frozen=True, eq=False)
class Evaluation:
    """A topology with a feasible dispatch. An `Evaluator` adds what it needs to rank the next actions."""

    topology: Topology
    cost: float
    charge: float  # for switching
    flips: int  # its actions, summed over the snapshots if those may differ
    integers: Floats  # the dispatch model's own, such as the commitment of units
    curative: Curative = field(default_factory=dict, kw_only=True)

    @property
    def objective(self) -> float:
        return self.cost + self.charge


E = TypeVar("E", bound=Evaluation)


@dataclass(frozen=True, eq=False)
class Candidate(Evaluation):
    """What is kept of an evaluation that was offered."""

    seconds: float


class Incumbents(Generic[E]):
    """Those of a part of the problem pass what they find on to the `whole`, but not their bound."""

    def __init__(
        self,
        admits: Callable[[E], bool],
        typical_cost: float,
        mip_gap: float,
        clock: Clock,
        whole: "Incumbents[E] | None" = None,
    ) -> None:
        self.best: E | None = None
        self.bound = -math.inf
        self.history: list[tuple[Candidate, float]] = []  # each new best, and the bound at that time
        self.by_count: dict[int, Candidate] = {}  # the best with so many actions
        self.first_cost = -math.inf  # of the first best
        self.suggested: deque[Topology] = deque()  # by a relaxation, for the search to try
        self.goal: float | None = None  # an objective that is good enough
        self._admits, self._typical_cost, self._mip_gap = admits, typical_cost, mip_gap
        self._clock, self._whole = clock, whole
        self._pool: dict[Topology, Candidate] = {}
        self._lock = threading.Lock()

    @property
    def objective(self) -> float:
        return math.inf if self.best is None else self.best.objective

    @property
    def noise(self) -> float:
        """Differences in cost below this are the solver's."""
        size = 0.0 if self.best is None else abs(self.best.cost)
        return 1e-9 * size + 1e-8 * self._typical_cost

    @property
    def idle(self) -> float:
        """An action that saves no more than this is not worth taking: a millionth of the cost, by default."""
        size = 0.0 if self.best is None else abs(self.best.cost)
        return max(100 * self.noise, min(self._mip_gap / 100, 1e-6) * size)

    def within(self, gap: float) -> bool:
        """The bound proves the best topology optimal within the relative gap, or the problem infeasible."""
        if self.best is None:
            return self.bound == math.inf
        if self.goal is not None and not self.bound <= self.goal < self.objective:
            return True
        return self.objective - self.bound <= max(gap * abs(self.objective), 10 * self.noise)

    def best_with(self, actions: int) -> Candidate | None:
        """The best with at most so many actions."""
        known = [found for count, found in list(self.by_count.items()) if count <= actions]
        return min(known, key=lambda found: found.objective, default=None)

    def least_with(self, actions: int) -> float:
        return math.inf if (best := self.best_with(actions)) is None else best.objective

    def offer(self, new: E | None) -> None:
        """Takes an evaluation with whole integers and no split island, if the budget and rules admit it."""
        if self._whole is not None:
            self._whole.offer(new)
        if new is None or not self._admits(new):
            return
        figures = new.topology, new.cost, new.charge, new.flips, new.integers, self._clock.elapsed
        found = Candidate(*figures, curative=new.curative)
        with self._lock:
            known = self._pool.get(new.topology)
            if known is None or new.objective < known.objective:
                self._pool[new.topology] = found
            if len(self._pool) > 2 * _POOL_SIZE:
                self._pool = {kept.topology: kept for kept in self._ranked()}
            count = action_count(new.topology)
            if count not in self.by_count or new.objective < self.by_count[count].objective:
                self.by_count[count] = found
            simpler = self.best is not None and new.flips < self.best.flips
            if new.objective < self.objective + (self.noise if simpler else -self.noise):
                self.first_cost = self.first_cost if self.history else new.cost
                self.best = new
                self.history.append((found, self.bound))

    def raise_bound(self, bound: float) -> None:
        with self._lock:
            self.bound = max(self.bound, bound)

    def _ranked(self) -> list[Candidate]:
        return sorted(self._pool.values(), key=lambda found: (found.objective, found.flips))[:_POOL_SIZE]

    def ranked(self) -> list[Candidate]:
        """The best distinct topologies, cheapest first."""
        with self._lock:
            return self._ranked()
