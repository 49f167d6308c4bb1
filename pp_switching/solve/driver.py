"""From a problem to its answer, in DC and AC alike: base, starts, search, frontier, prune and confirm."""

import contextlib
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from typing import ClassVar, Generic, Protocol, TypeVar

import numpy as np

from pp_switching.core.clock import Clock
from pp_switching.core.grid import Floats
from pp_switching.core.incumbents import Candidate, E, Evaluation, Incumbents
from pp_switching.core.options import Options
from pp_switching.core.topology import Topology, action_count, by_element
from pp_switching.errors import UnsolvedError
from pp_switching.formulation.problem import Problem
from pp_switching.formulation.rules import Rules
from pp_switching.opf.solvers import Solvers
from pp_switching.proof.milp import reconfigurations
from pp_switching.solve.strategy import FRONTIER_SHARE, TIED_TOPOLOGIES, TIES_SHARE, Shares

_RUNNERS_UP = 5  # that are tried where the best topology is not confirmed
_SAME_MARGIN = 1e-7  # MW


class Driver(ABC, Generic[E]):
    """One call. `clock` covers all of it; stopping `searching` ends the search but not the steps after it.

    The order of the steps is here. `DcDriver` and `AcDriver` say how their power flow takes each.
    """

    _shares: ClassVar[Shares]

    def __init__(self, problem: Problem, options: Options, clock: Clock, searching: Clock) -> None:
        self.problem, self.options, self.clock, self.searching = problem, options, clock, searching
        self.solvers, self._to_price = Solvers(options), min(0.5 * clock.elapsed, 1.5)  # seconds
        self.found = self._incumbents(problem)
        self.base: E | None = None  # the optimum of the unswitched grid
        self.steps: list[Candidate] = []

    @property
    def base_cost(self) -> float:
        return math.nan if self.base is None else self.base.cost

    def solve(self, starts: Sequence[Topology] = (), frontier: bool = True) -> E:
        """The best topology found, without idle actions. The `frontier` gets some time."""
        self._dispatch_unswitched()
        if (answer := self._answer(starts, frontier)) is None:
            raise self._failure()
        return answer

    def explore(self, starts: Sequence[Topology]) -> None:
        """Only the search and its proofs, which leave what they find in `found`."""
        self._dispatch_unswitched()
        self._try_starts(starts)
        if not (self._settle_without_search() or self.found.within(0.0)):
            self._search(self.problem, self.found, self.searching)

    def _answer(self, starts: Sequence[Topology], frontier: bool) -> E | None:
        keeps = self.options.keep_savings is not None and self.base is not None
        with self.searching.keeping_back(self._seconds_to_finish):
            self._try_starts(starts)
            if not self._settle_without_search():
                self._search_with_frontier(frontier, keeps)
        with self._finishing() as clock:
            leanest = self._within(self._enough()[0], clock)[1] if keeps else self.found
            return self._finish(self.problem, self.found if leanest.best is None else leanest, clock)

    def _search_with_frontier(self, frontier: bool, keeps: bool) -> None:
        problem, rules, found, searching = self.problem, self.problem.rules, self.found, self.searching
        traces = (frontier or keeps) and rules.spare_actions > 1 and not rules.exact_budget
        share = self._shares.best if keeps else 1 - FRONTIER_SHARE * traces
        rest = 1 - TIES_SHARE * problem.limits.by_margin
        if not found.within(0.0):
            self._search(problem, found, searching.part(share * rest))
        if traces:
            share = self._shares.frontier if keeps else 1.0 if rest == 1 else FRONTIER_SHARE
            self._trace_frontier(problem, found, searching.part(share))
        if keeps:
            self._keep_savings()

    def _among_ties(self, answer: E, largest: Floats) -> tuple[Problem, Options] | None:
        """The least summed overload, where no branch passes the answer's (S,) `largest` excess."""
        problem, rules, options = self.problem, self.problem.rules, self.options
        if largest.max() <= 0 or self.searching.expired or not (rules.spare_actions or rules.shifters):
            return None
        if answer.charge or options.switching_cost or options.keep_savings is not None:
            problem = replace(problem, rules=replace(rules, budget=action_count(answer.topology)))
        if rules.topology_count() > TIED_TOPOLOGIES and options.method == "auto":
            options = replace(options, method="search")
        most = np.maximum(largest, 0.0)[:, None] + _SAME_MARGIN
        held = problem.with_program(
            problem.dispatch.program.with_bounds(problem.dispatch.overload, most, most)
        )
        tied = held.without_costs().with_overloads(problem.grid.weights[:, None], most)
        return tied, replace(options, keep_savings=None)

    def _keep_savings(self) -> None:
        """Looks for the fewest actions that keep the share, then makes the most of those that are needed."""
        problem, searching, shares = self.problem, self.searching, self._shares
        if shares.restart and not self.found.within(self.options.mip_gap):
            # The share is of the best found, a local optimum that a search from fewer actions often beats.
            self._ask_for_fewer(searching.part(shares.lean))
            if count := self._enough()[0]:
                start = self._start_with(count, problem, searching)
                self._search(problem, start, searching.part(shares.restart))
                self._trace_frontier(problem, self.found, searching.part(0.1))
        self._ask_for_fewer(searching.part(shares.fewer))
        if (count := self._enough()[0]) and not searching.expired:
            self._search(*self._within(count, searching), searching)

    def _enough(self) -> tuple[int, float]:
        """The fewest actions known that keep the share of the savings, and the cost that does."""
        by_count = dict(self.found.by_count)
        least = min((known.cost for known in by_count.values()), default=self.base_cost)
        given_up = 1 - (self.options.keep_savings or 0)
        cost = least + given_up * max(self.base_cost - least, 0.0) + self.found.noise
        return min((count for count, known in by_count.items() if known.cost <= cost), default=0), cost

    def _ask_for_fewer(self, clock: Clock) -> None:
        """One action fewer at a time, until that fails."""
        count, cost = self._enough()
        while count > 1 and not clock.expired:
            part, found = self._within(count - 1, clock)
            found.goal = cost + self.options.switching_cost * (count - 1)
            self._search(part, found, clock)
            if self._enough()[0] >= count:
                break
            self._trace_frontier(*self._within(count - 1, clock), clock.part(0.1))
            count, cost = self._enough()

    def _within(self, budget: int, clock: Clock) -> tuple[Problem, Incumbents[E]]:
        """The problem with a smaller budget, and the best topology known for it."""
        part = replace(self.problem, rules=replace(self.problem.rules, budget=budget))
        return part, self._start_with(budget, part, clock)

    def _start_with(self, actions: int, part: Problem, clock: Clock) -> Incumbents[E]:
        """Incumbents that hold only the best topology known with at most so many actions."""
        found = self._incumbents(part, self.found)
        if (best := self.found.best_with(actions)) is not None:
            with contextlib.suppress(UnsolvedError):
                found.offer(self._dispatch_again(best, clock))
        return found

    def _finish(self, problem: Problem, found: Incumbents[E], clock: Clock) -> E | None:
        """The best candidate that is confirmed once it is pruned; None if there is none."""
        if (best := found.best) is None:
            return None
        unswitched = [old for old, _ in found.history if not (old.topology or old.curative)][-1:]
        ceiling = unswitched[0].objective + found.noise if unswitched else math.inf
        for candidate in [None, *found.ranked()[:_RUNNERS_UP], *unswitched]:
            with contextlib.suppress(UnsolvedError):
                optimum = best if candidate is None else self._dispatch_again(candidate, clock)
                optimum = optimum and self._pruned(problem, optimum, found, clock)
                if optimum and optimum.objective <= ceiling and (answer := self._confirmed(optimum)):
                    return answer
        return None

    def _pruned(self, problem: Problem, optimum: E, found: Incumbents[E], clock: Clock) -> E | None:
        if problem.rules.exact_budget:
            return optimum
        chosen = by_element(optimum.topology - problem.rules.decisions.taken).values()
        return without_idle_actions(optimum, chosen, self._undoing(problem, optimum, found.idle, clock))

    def _confirmed(self, optimum: E) -> E | None:
        """The last check of an answer. None rejects it, and the next best topology takes its place."""
        return optimum

    def _incumbents(self, problem: Problem, whole: Incumbents[E] | None = None) -> Incumbents[E]:
        return self.solvers.incumbents(problem, self.clock, whole, self._scale(problem))

    def _scale(self, problem: Problem) -> float:
        """The cost by which differences between objectives count as noise."""
        return problem.dispatch.program.typical_cost

    @abstractmethod
    def with_taps_set(self, topology: Topology) -> Topology:
        """Those that the option `taps` leaves to be chosen."""

    @abstractmethod
    def _dispatch_unswitched(self) -> None:
        """Sets `base`, and offers it."""

    @abstractmethod
    def _try_starts(self, starts: Sequence[Topology]) -> None: ...

    @abstractmethod
    def _settle_without_search(self) -> bool:
        """Whether another method has done the work of the search and the frontier."""

    @abstractmethod
    def _search(self, problem: Problem, found: Incumbents[E], clock: Clock) -> None:
        """With the proofs that apply. `problem` may have a smaller budget than the call's."""

    @abstractmethod
    def _trace_frontier(self, problem: Problem, found: Incumbents[E], clock: Clock) -> None: ...

    @abstractmethod
    def _dispatch_again(self, candidate: Evaluation, clock: Clock) -> E | None: ...

    @abstractmethod
    def _seconds_to_finish(self) -> float:
        """Those that are needed after the search, if it ends now."""

    @contextlib.contextmanager
    def _finishing(self) -> Iterator[Clock]:
        """The clock of the steps after the search."""
        yield self.clock

    @abstractmethod
    def _undoing(self, problem: Problem, optimum: E, idle: float, clock: Clock) -> "Undoing[E]":
        """Starts at `optimum`, and accepts a topology that is at most `idle` dearer."""

    @abstractmethod
    def _failure(self) -> Exception:
        """Says why there is no answer."""


def allowed_topologies(rules: Rules) -> Iterator[Topology]:
    """All that the rules admit, whether or not they cut off a bus."""
    for taken in reconfigurations(rules):
        after = rules.after(taken)
        yield from (after.decisions.topology(one) for one in after.all_statuses() if after.admit(one))


class _Switched(Protocol):
    @property
    def topology(self) -> Topology: ...


Switched = TypeVar("Switched", bound=_Switched)
Undoing = Callable[[Switched, list[Topology]], Switched | None]
"""From an answer and topologies with one action fewer, one of those that is as good, if there is any."""


def without_idle_actions(at: Switched, actions: Iterable[Topology], undo: Undoing[Switched]) -> Switched:
    """Goes round the actions, each given for all its snapshots, until none can be undone for free."""
    queue = list(actions)
    while queue and (simpler := undo(at, [at.topology - action for action in queue])) is not None:
        undone = next(place for place, action in enumerate(queue) if not action <= simpler.topology)
        at, queue = simpler, queue[undone + 1 :] + queue[:undone]
    return at
