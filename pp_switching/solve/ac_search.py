"""The search in AC for one topology that holds in all of a problem's snapshots."""

import contextlib
import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import replace

from pp_switching.core.clock import Clock
from pp_switching.core.incumbents import Incumbents
from pp_switching.core.topology import UNSWITCHED, Topology, action_count
from pp_switching.errors import UnsolvedError
from pp_switching.formulation.problem import Problem
from pp_switching.formulation.rules import Rules
from pp_switching.network.factorisation import SingularNetworkError
from pp_switching.opf.ac.opf import AcOpf
from pp_switching.opf.ac.optimum import AcOptimum
from pp_switching.opf.ac.snapshot import SMALL
from pp_switching.opf.solvers import Solvers
from pp_switching.proof.milp import reconfigurations
from pp_switching.screening.ac_evaluator import AcEvaluator, AcInfeasibilityEvaluator, Trials
from pp_switching.screening.calibration import calibrated, dc_factors
from pp_switching.search.greedy import exchange, greedy, repair
from pp_switching.search.iterated import iterate
from pp_switching.search.local import LocalSearch
from pp_switching.search.tuning import IN_AC, MOST_EXCHANGED
from pp_switching.solve.searches import Searches
from pp_switching.solve.strategy import Stage

_ENUMERATED_FLOWS = 20_000  # topologies times branches times snapshots
_ENUMERATED = 1500  # topologies at most
_OUTAGE_EFFORT = 4  # solves for each topology, where there are contingencies
_KEPT_ABOVE = 0.05  # how much dearer than the best a topology is still solved, as a runner-up
_AT_ONCE = 8
_THOROUGH = 330  # topologies; up to so many, each is solved to the end, and from a cold start if need be
_PATIENCE, _BRIEF = 30, 5  # rounds without a gain, each of as many kicks as there may be actions
_CONFIRMED = 4  # topologies of one DC search
# Shares of the time that is left
_DC_SEARCH, _DC_ROUNDS, _DC_ROUNDS_N_1, _REPAIR = 0.04, 0.4, 0.9, 0.7
_SINGLES = 0.25


def _topologies(rules: Rules) -> Iterator[Topology]:
    for splits in reconfigurations(rules):
        after = rules.after(splits)
        yield from (after.decisions.topology(one) for one in after.all_statuses() if after.admit(one))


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

    def solve(self, topology: Topology, clock: Clock) -> AcOptimum | None:
        return self._trials.solve([topology], clock, self.found.best)[0]

    def cheapest(
        self, topologies: list[Topology], clock: Clock, near: AcOptimum, cutoff: float
    ) -> AcOptimum | None:
        solved = filter(None, self.confirm(topologies, clock, cutoff, near))
        return min(solved, key=lambda optimum: optimum.objective, default=None)

    def confirm(
        self,
        topologies: Sequence[Topology],
        clock: Clock,
        cutoff: float = math.inf,
        near: AcOptimum | None = None,
    ) -> list[AcOptimum | None]:
        """Solves those that are allowed."""
        allowed = list(filter(AcEvaluator(self.problem, self._trials, None, clock).allows, topologies))
        return self._trials.solve(allowed, clock, near or self.found.best or self._base, cutoff)

    def enumerate(self, rules: Rules, clock: Clock) -> bool:
        """Whether the rules allow so few topologies that all were tried."""
        outages = 1 if self.problem.contingencies is None else _OUTAGE_EFFORT
        most = min(_ENUMERATED, _ENUMERATED_FLOWS / max(self.problem.dispatch.flow.size, 1) / outages)
        if (count := rules.topology_count()) > max(most, _AT_ONCE):
            return False
        for actions, group in itertools.groupby(sorted(_topologies(rules), key=len), len):
            while (batch := list(itertools.islice(group, _AT_ONCE))) and not clock.expired:
                least = math.inf if count <= _THOROUGH else self.found.least_with(actions)
                self.confirm(batch, clock, least + _KEPT_ABOVE * abs(least) + self.found.idle)
        return not clock.expired

    def local(self, problem: Problem, found: Incumbents[AcOptimum], clock: Clock) -> LocalSearch[AcOptimum]:
        evaluator = AcEvaluator(problem, self._trials, self._solvers, clock)
        return LocalSearch(evaluator, found, clock, (self._options.seed, next(self._seeds)))

    def run(self, problem: Problem, found: Incumbents[AcOptimum], clock: Clock) -> None:
        gap, spare = self._options.mip_gap, min(problem.rules.spare_actions, 10)
        self._ask_dc(problem, found, clock)
        if found.best is None:
            self._repair(clock.part(_REPAIR))
        if (start := found.best or self._relaxed_start(clock)) is None or found.within(gap):
            return
        if self._base is not None and found is self.found:
            if spare > 1 and len(problem.grid.branches) <= SMALL:
                self.enumerate(replace(problem.rules, budget=1, exact_budget=False), clock.part(_SINGLES))
            greedy(self.local(problem, found, clock.part()), self._base)
        rules, fruitless = problem.rules, 0
        wider = replace(
            problem, rules=replace(rules, budget=(rules.budget or 0) + MOST_EXCHANGED, exact_budget=False)
        )
        patience = _BRIEF if self._options.method == "search" or clock.is_endless else _PATIENCE
        while fruitless < patience and not (clock.expired or found.within(gap)):
            before = found.objective
            if found.best is not None and action_count(found.best.topology) == rules.budget and not fruitless:
                exchange(self.local(wider, found, clock), found.best)
            iterate(self.local(problem, found, clock.part()), found.best or start, IN_AC, spare, gap)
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
            for dc, start in reversed(asked):
                proposals = self._dc_search(dc, start, clock.part(_DC_SEARCH))
                self.confirm(proposals, rounds, math.inf if at is None else at.objective + found.idle)
                # The trials offer only to the incumbents of the whole problem.
                if found is not self.found and (best := self.found.best_with(problem.rules.budget or 0)):
                    found.offer(self.solve(best.topology, rounds))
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
        new = dict.fromkeys(one.topology for one in ranked if one.topology not in self._trials.least)
        return list(new)[: _CONFIRMED * (1 + (self.found.best is None))]

    def _repair(self, clock: Clock) -> None:
        rules, opf = self.problem.rules, self._trials.opf
        elastic = Trials(opf.elastic_twin(), Incumbents(lambda _: False, 1.0, 0.0, clock))
        evaluator = AcInfeasibilityEvaluator(self.problem, elastic, self._trials, clock)
        repair(evaluator, rules.decisions.topology(rules.nearest_allowed), clock, self._options.seed)
