"""The best topologies found so far and the best bound, shared by all who search."""

import math
import threading
from dataclasses import dataclass

from pp_switching.core.grid import Flags, Floats
from pp_switching.formulation.problem import Problem
from pp_switching.opf.dc import Point
from pp_switching.runtime.clock import Clock

_POOL_SIZE = 200


@dataclass(frozen=True, eq=False)
class Candidate:
    """A topology that the problem allows, with a feasible dispatch."""

    topology: Flags
    integers: Floats
    cost: float
    objective: float  # with the charges for switching
    actions: int
    seconds: float


class Incumbents:
    """Those of a part of the problem pass what they find on to the `whole`, but not their bound."""

    def __init__(self, problem: Problem, clock: Clock, whole: "Incumbents | None" = None) -> None:
        self.problem = problem
        self.best: Candidate | None = None
        self.best_point: Point | None = None
        self.bound = -math.inf
        self.history: list[tuple[Candidate, float]] = []
        self._clock, self._whole = clock, whole
        self._pool: dict[bytes, Candidate] = {}
        self._lock = threading.Lock()

    @property
    def objective(self) -> float:
        return math.inf if self.best is None else self.best.objective

    @property
    def noise(self) -> float:
        """Differences in cost below this are the solver's."""
        size = 0.0 if self.best is None else abs(self.best.cost)
        return 1e-9 * size + 1e-8 * self.problem.program.typical_cost

    @property
    def idle(self) -> float:
        """An action that saves no more than this is not worth taking: a millionth of the cost, by default."""
        size = 0.0 if self.best is None else abs(self.best.cost)
        return max(100 * self.noise, min(self.problem.options.mip_gap / 100, 1e-6) * size)

    def within(self, gap: float) -> bool:
        """The bound proves the best topology optimal within the relative gap, or the problem infeasible."""
        if self.best is None:
            return self.bound == math.inf
        return self.objective - self.bound <= max(gap * abs(self.objective), 10 * self.noise)

    def offer(self, point: Point) -> None:
        """Takes a point with whole integers and no split island, if the budget and the rules allow it."""
        problem, topology = self.problem, point.topology
        if self._whole is not None:
            self._whole.offer(point)
        if not (problem.within_budget(topology) and problem.obeys_rules(topology)):
            return
        found = Candidate(
            topology,
            point.values[problem.integers].round(),
            point.cost,
            point.cost + problem.charge(topology),
            int((topology != problem.unswitched).sum()),
            self._clock.elapsed,
        )
        with self._lock:
            known = self._pool.get(topology.tobytes())
            if known is None or found.objective < known.objective:
                self._pool[topology.tobytes()] = found
            if len(self._pool) > 2 * _POOL_SIZE:
                self._pool = {kept.topology.tobytes(): kept for kept in self._ranked()[:_POOL_SIZE]}
            simpler = self.best is not None and found.actions < self.best.actions
            if found.objective < self.objective + (self.noise if simpler else -self.noise):
                self.best, self.best_point = found, point
                self.history.append((found, self.bound))

    def raise_bound(self, bound: float) -> None:
        with self._lock:
            self.bound = max(self.bound, bound)

    def _ranked(self) -> list[Candidate]:
        return sorted(self._pool.values(), key=lambda found: (found.objective, found.actions))

    def ranked(self) -> list[Candidate]:
        """The best distinct topologies, cheapest first."""
        with self._lock:
            return self._ranked()[:_POOL_SIZE]
