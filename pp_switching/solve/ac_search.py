"""The search in AC for one topology that holds in all of a problem's snapshots."""

import contextlib
import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from pp_switching.core.clock import Clock
from pp_switching.core.incumbents import Incumbents
from pp_switching.core.topology import UNSWITCHED, Topology, action_count, by_element
from pp_switching.errors import UnsolvedError
from pp_switching.formulation.ac_model import Scale
from pp_switching.formulation.problem import Problem
from pp_switching.formulation.rules import Rules
from pp_switching.network.factorisation import SingularNetworkError
from pp_switching.opf.ac.calibration import calibrated, dc_factors
from pp_switching.opf.ac.evaluator import AcEvaluator, AcInfeasibilityEvaluator, Trials
from pp_switching.opf.ac.opf import AcOpf
from pp_switching.opf.ac.optimum import AcOptimum
from pp_switching.opf.ac.snapshot import SMALL
from pp_switching.opf.solvers import Solvers
from pp_switching.proof.milp import reconfigurations
from pp_switching.search.greedy import exchange, greedy, repair, trace_frontier
from pp_switching.search.iterated import iterate
from pp_switching.search.local import LocalSearch
from pp_switching.search.tuning import IN_AC, MOST_EXCHANGED
from pp_switching.solve.searches import Searches
from pp_switching.solve.strategy import FRONTIER_SHARE, Stage

_ENUMERATED_FLOWS = 20_000  # topologies times branches times snapshots
_ENUMERATED = 1500  # topologies at most
_OUTAGE_EFFORT = 4  # solves for each topology, where there are contingencies
_KEPT_ABOVE = 0.05  # how much dearer than the best a topology is still solved, as a runner-up
_AT_ONCE = 8
_THOROUGH = 330  # topologies; up to so many, each is solved to the end, and from a cold start if need be
_PATIENCE, _BRIEF = 30, 5  # rounds without a gain, each of as many kicks as there may be actions
_CONFIRMED = 4  # topologies of one DC search
# Shares of the time that is left
_DC_SEARCH, _DC_ROUNDS, _DC_ROUNDS_N_1, _REPAIR, _BEST = 0.04, 0.4, 0.9, 0.7, 0.6
_ENUMERATION, _SINGLES = 0.7, 0.25


def incumbents(
    problem: Problem, solvers: Solvers, clock: Clock, whole: Incumbents[AcOptimum] | None = None
) -> Incumbents[AcOptimum]:
    # Ipopt is less exact than the simplex method, and the linearised contingencies are less exact still.
    size = Scale.of(problem).price * np.abs(problem.dispatch.demand).sum()
    is_linearised = problem.contingencies is not None and not problem.dispatch_is_fixed
    scale, gap = size * (100 if is_linearised else 0.3), solvers.options.mip_gap
    return Incumbents(lambda new: problem.rules.admit(new.statuses, new.topology), scale, gap, clock, whole)


def _topologies(rules: Rules) -> Iterator[Topology]:
    for splits in reconfigurations(rules):
        own = rules.after(splits)
        yield from (own.decisions.topology(one) for one in own.all_statuses() if own.admit(one))


class AcSearch:
    """`base` is the optimum of the unswitched grid, if one was found."""

    def __init__(
        self, opf: AcOpf, found: Incumbents[AcOptimum], solvers: Solvers, base: AcOptimum | None
    ) -> None:
        self.problem, self.found, self._solvers, self._base = opf.problem, found, solvers, base
        self.opf, self._trials, self._options = opf, Trials(opf, found), solvers.options
        self._trials.add(base)
        if base is None:
            self._trials.least[UNSWITCHED] = math.inf
        self._seeds = itertools.count()

    def run(self, starts: Sequence[Topology], clock: Clock, frontier: bool) -> None:
        rules, keeps = self.problem.rules, self._options.keep_savings is not None
        self._confirm([rules.decisions.topology(rules.nearest_allowed), *starts], clock)
        if not rules.spare_actions or self._enumerate(rules, clock.part(_ENUMERATION)):
            return
        traces = (frontier or keeps) and rules.spare_actions > 1 and not rules.exact_budget
        self._search(self.problem, self.found, clock.part(_BEST if keeps else 1 - FRONTIER_SHARE * traces))
        if traces and self.found.best is not None:
            trace_frontier(
                self._local(self.problem, self.found, clock.part(0.5 if keeps else 1)), self.found.best
            )
        if keeps and self._base is not None and (count := self._enough()) > 1:
            part = replace(self.problem, rules=replace(rules, budget=count - 1))
            own = incumbents(part, self._solvers, clock, self.found)
            own.offer(self._best_with(count - 1, clock))
            self._search(part, own, clock)

    def answer(self, clock: Clock) -> AcOptimum | None:
        """The best or, for `keep_savings`, the leanest topology, less the actions that prove idle."""
        at, rules = self.found.best, self.problem.rules
        if at is not None and self._options.keep_savings is not None and self._base is not None:
            at = self._best_with(self._enough(), clock) or at
        while at is not None and not rules.exact_budget and not clock.expired:
            allows = AcEvaluator(self.problem, self._trials, None, clock).allows
            fewer = list(filter(allows, (at.topology - own for own in by_element(at.topology).values())))
            ceiling = at.objective + self.found.idle
            if self._base is not None and rules.admit(self._base.statuses):
                ceiling = min(ceiling, self._base.objective + self.found.noise)
            if not (simpler := list(filter(None, self._trials.solve(fewer, clock, at, ceiling)))):
                break
            at = min(simpler, key=lambda own: own.objective)
        return at

    def _enough(self) -> int:
        """The fewest actions known that keep the share of the savings."""
        assert self._base is not None
        by_count = dict(self.found.by_count)
        least = min((known.cost for known in by_count.values()), default=self._base.cost)
        cost = least + (1 - (self._options.keep_savings or 0)) * max(self._base.cost - least, 0.0)
        return min(
            (count for count, own in by_count.items() if own.cost <= cost + self.found.noise), default=0
        )

    def _best_with(self, actions: int, clock: Clock) -> AcOptimum | None:
        known = [own for count, own in self.found.by_count.items() if count <= actions]
        if (best := min(known, key=lambda own: own.objective, default=None)) is None:
            return None
        return self._trials.solve([best.topology], clock, self.found.best)[0]

    def _confirm(self, topologies: Sequence[Topology], clock: Clock, cutoff: float = math.inf) -> None:
        allows = AcEvaluator(self.problem, self._trials, None, clock).allows
        self._trials.solve(list(filter(allows, topologies)), clock, self.found.best or self._base, cutoff)

    def _enumerate(self, rules: Rules, clock: Clock) -> bool:
        """Whether the rules allow so few topologies that all were tried."""
        outages = 1 if self.problem.contingencies is None else _OUTAGE_EFFORT
        most = min(_ENUMERATED, _ENUMERATED_FLOWS / max(self.problem.dispatch.flow.size, 1) / outages)
        if (count := rules.topology_count()) > max(most, _AT_ONCE):
            return False
        for actions, group in itertools.groupby(sorted(_topologies(rules), key=len), len):
            while (batch := list(itertools.islice(group, _AT_ONCE))) and not clock.expired:
                least = math.inf if count <= _THOROUGH else self.found.least_with(actions)
                self._confirm(batch, clock, least + _KEPT_ABOVE * abs(least) + self.found.idle)
        return not clock.expired

    def _local(self, problem: Problem, found: Incumbents[AcOptimum], clock: Clock) -> LocalSearch[AcOptimum]:
        evaluator = AcEvaluator(problem, self._trials, self._solvers, clock)
        return LocalSearch(evaluator, found, clock, (self._options.seed, next(self._seeds)))

    def _search(self, problem: Problem, found: Incumbents[AcOptimum], clock: Clock) -> None:
        gap, spare = self._options.mip_gap, min(problem.rules.spare_actions, 10)
        self._ask_dc(problem, found, clock)
        if found.best is None:
            self._repair(clock.part(_REPAIR))
        if (start := found.best or self._relaxed_start(clock)) is None or found.within(gap):
            return
        if self._base is not None and found is self.found:
            if spare > 1 and len(problem.grid.branches) <= SMALL:
                self._enumerate(replace(problem.rules, budget=1, exact_budget=False), clock.part(_SINGLES))
            greedy(self._local(problem, found, clock.part()), self._base)
        rules, fruitless = problem.rules, 0
        wider = replace(
            problem, rules=replace(rules, budget=(rules.budget or 0) + MOST_EXCHANGED, exact_budget=False)
        )
        patience = _BRIEF if self._options.method == "search" or clock.is_endless else _PATIENCE
        while fruitless < patience and not (clock.expired or found.within(gap)):
            before = found.objective
            if found.best is not None and action_count(found.best.topology) == rules.budget and not fruitless:
                exchange(self._local(wider, found, clock), found.best)
            iterate(self._local(problem, found, clock.part()), found.best or start, IN_AC, spare, gap)
            fruitless = 0 if found.objective < before - found.idle else fruitless + 1

    def _relaxed_start(self, clock: Clock) -> AcOptimum | None:
        """A solution with fewer actions than `exact_open` asks."""
        known = min(self._trials.least, key=self._trials.objective)
        return self._trials.solve([known], clock, None)[0]

    def _ask_dc(self, problem: Problem, found: Incumbents[AcOptimum], clock: Clock) -> None:
        """Confirms the answers of the DC problem, and then of those calibrated to each new best."""
        rounds = clock.part(_DC_ROUNDS if problem.contingencies is None else _DC_ROUNDS_N_1)
        at = found.best or self._base
        asked: list[tuple[Problem, Topology]] = [(problem, UNSWITCHED)]
        while not (rounds.expired or found.within(self._options.mip_gap)):
            with contextlib.suppress(SingularNetworkError):
                asked += [] if at is None else [(calibrated(problem, at, dc_factors(at)), at.topology)]
            before = found.objective
            for own, start in reversed(asked):
                proposals = self._dc_search(own, start, clock.part(_DC_SEARCH))
                self._confirm(proposals, rounds, math.inf if at is None else at.objective + found.idle)
                if found is not self.found:  # which the trials do not offer to
                    found.offer(self._best_with(problem.rules.budget or 0, rounds))
            if found.objective >= before - 100 * found.idle:
                return
            asked, at = [], found.best

    def _dc_search(self, problem: Problem, start: Topology, clock: Clock) -> list[Topology]:
        """The best, and the best with fewer actions, which is likelier to hold in AC."""
        solvers = self._solvers
        found, opf = solvers.incumbents(problem, clock), solvers.opf(problem)
        with contextlib.suppress(UnsolvedError):
            found.offer(opf.dispatch(start, clock))
            searches = Searches(problem, found, opf, solvers)
            if problem.dispatch_is_fixed or problem.rules.most_splits:
                searches.greedy(clock.part())
            threads, spare = self.opf.pool.threads, min(problem.rules.spare_actions, 10)
            searches.run(Stage("search", self._options.mip_gap, threads=threads, patience=4 * spare), clock)
        if found.best is None:
            return []
        count = action_count(found.best.topology)
        fewer = [found.by_count.get(round(count * share)) for share in (0.75, 0.5, 0.25)]
        ranked = [found.best, *filter(None, fewer), *found.ranked()]
        new = dict.fromkeys(own.topology for own in ranked if own.topology not in self._trials.least)
        return list(new)[: _CONFIRMED * (1 + (self.found.best is None))]

    def _repair(self, clock: Clock) -> None:
        rules, opf = self.problem.rules, self._trials.opf
        elastic = Trials(opf.elastic_twin(), Incumbents(lambda _: False, 1.0, 0.0, clock))
        evaluator = AcInfeasibilityEvaluator(self.problem, elastic, self._trials, clock)
        repair(evaluator, rules.decisions.topology(rules.nearest_allowed), clock, self._options.seed)
