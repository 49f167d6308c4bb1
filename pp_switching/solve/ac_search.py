"""The search in AC for one topology that holds in all of a problem's snapshots."""

import contextlib
import itertools
import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from pp_switching.core.clock import Clock
from pp_switching.core.incumbents import Incumbents
from pp_switching.core.topology import UNSWITCHED, Topology, action_count
from pp_switching.errors import UnsolvedError
from pp_switching.formulation.problem import Problem
from pp_switching.formulation.reconfigured import with_free_taps
from pp_switching.formulation.rules import Rules
from pp_switching.network.factorisation import SingularNetworkError
from pp_switching.opf.ac.opf import FEW_OUTAGES, AcOpf
from pp_switching.opf.ac.optimum import AcOptimum
from pp_switching.opf.ac.snapshot import SMALL
from pp_switching.opf.solvers import Solvers
from pp_switching.opf.taps import TapSetter, stepped_back, tap_rows, with_tap
from pp_switching.screening.ac_evaluator import (
    AcEvaluator,
    AcInfeasibilityEvaluator,
    FixedAcEvaluator,
    Trials,
)
from pp_switching.screening.calibration import calibrated, dc_factors
from pp_switching.search.iterated import iterate
from pp_switching.search.local import LocalSearch, exchange, greedy, repair
from pp_switching.search.tuning import IN_AC, MOST_EXCHANGED
from pp_switching.solve.driver import allowed_topologies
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
_SINGLES, _DC_TAPS = 0.25, 0.2
_FIXED_FLOWS, _FIXED = 4e4, 5000  # at a fixed dispatch: power flows of a small grid, and topologies at most


class AcSearch:
    """`base` is the optimum of the unswitched grid, if one was found."""

    _evaluator_kind = AcEvaluator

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
        if not self.opf.has_bounds:
            solved = filter(None, self.confirm(topologies, clock, cutoff, near))
            return min(
                (one for one in solved if one.objective < cutoff), key=lambda one: one.objective, default=None
            )
        allowed = filter(AcEvaluator(self.problem, self._trials, None, clock).allows, topologies)
        bounds, best = {one: self._trials.lower_bound(one, clock, near, cutoff) for one in allowed}, None
        for topology in sorted(bounds, key=bounds.__getitem__):
            best = self._trials.solve([topology], clock, near, best.objective if best else cutoff)[0] or best
        return best

    def set_taps(self, at: AcOptimum, clock: Clock, held: frozenset[int] = frozenset()) -> AcOptimum:
        """Tries the positions that the calibrated DC problem proposes, and single steps, while that pays."""
        shifters, solvers = self.problem.rules.shifters, self._solvers
        while not clock.expired:
            rows, proposed = tap_rows(self.problem.rules, at.topology), None
            with contextlib.suppress(SingularNetworkError):
                dc = calibrated(self.problem, at, dc_factors(at))
                setter = TapSetter(solvers.opf(dc), solvers.opf(with_free_taps(dc)), held)
                proposed = setter.best(at.topology, clock.part(_DC_TAPS))
            wanted = tap_rows(self.problem.rules, (proposed or at).topology)
            tried = [proposed.topology] if proposed else []
            for position in sorted(rows.keys() - held):
                steps = shifters[position].positions - shifters[position].positions[rows[position]]
                for step in (steps[wanted[position]], steps[wanted[position]] / 2, 1, -1):
                    tried.append(with_tap(at.topology, position, int(np.abs(steps - step).argmin())))
            others = [topology for topology in dict.fromkeys(tried) if topology != at.topology]
            if (better := self.cheapest(others, clock, at, at.objective - self.found.idle)) is None:
                break
            at = better
        return at

    def least_stepped(self, at: AcOptimum, clock: Clock) -> AcOptimum:
        """Moves each tap back towards where it stood, as far as that costs nothing."""
        ceiling = at.objective + self.found.noise
        return stepped_back(
            self.problem.rules, at, lambda one, near: self.cheapest([one], clock, near, ceiling)
        )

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

    @property
    def _most_enumerated(self) -> float:
        outages = 1 if self.problem.contingencies is None else _OUTAGE_EFFORT
        return min(_ENUMERATED, _ENUMERATED_FLOWS / max(self.problem.dispatch.flow.size, 1) / outages)

    def enumerate(self, rules: Rules, clock: Clock) -> bool:
        """Whether the rules allow so few topologies that all were tried."""
        if (count := rules.topology_count()) > max(self._most_enumerated, _AT_ONCE):
            return False
        for actions, group in itertools.groupby(sorted(allowed_topologies(rules), key=len), len):
            while (batch := list(itertools.islice(group, _AT_ONCE))) and not clock.expired:
                least = math.inf if count <= _THOROUGH else self.found.least_with(actions)
                self.confirm(batch, clock, least + _KEPT_ABOVE * abs(least) + self.found.idle)
        return not clock.expired

    def local(self, problem: Problem, found: Incumbents[AcOptimum], clock: Clock) -> LocalSearch[AcOptimum]:
        evaluator = self._evaluator_kind(problem, self._trials, self._solvers, clock)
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
        self._iterate(problem, found, start, clock)

    def _iterate(
        self, problem: Problem, found: Incumbents[AcOptimum], start: AcOptimum, clock: Clock
    ) -> None:
        gap, spare = self._options.mip_gap, min(problem.rules.spare_actions, 10)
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
            if problem.rules.has_taps and found.best is not None:
                found.offer(self.set_taps(found.best, clock))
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
            if problem.rules.most_splits:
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
        repair(evaluator, rules.nearest_topology, clock, self._options.seed)


class FixedAcSearch(AcSearch):
    """At a fixed dispatch, where a topology has one overload, and trying all proves the best."""

    _evaluator_kind = FixedAcEvaluator

    @property
    def _most_enumerated(self) -> float:
        problem = self.problem
        flows = len(problem.grid.snapshots) * (3 + min(len(problem.contingencies or ()), FEW_OUTAGES))
        effort = (1 + len(problem.grid.branches) / 1000) * (1 + 10 * len(problem.rules.continuous_shifters))
        return min(_FIXED, _FIXED_FLOWS / flows / effort)

    def enumerate(self, rules: Rules, clock: Clock) -> bool:
        if not self.opf.has_bounds or self._base is None:
            return super().enumerate(rules, clock)
        if rules.topology_count() > max(self._most_enumerated, _AT_ONCE):
            return False
        for _, group in itertools.groupby(sorted(allowed_topologies(rules), key=action_count), action_count):
            self.cheapest(list(group), clock, self.found.best or self._base, self.found.objective)
        return not clock.expired

    def run(self, problem: Problem, found: Incumbents[AcOptimum], clock: Clock) -> None:
        """One action after another for as long as that pays, whatever time it takes, and then the others."""
        if found.best is None and self._base is None:
            self.enumerate(replace(problem.rules, budget=1, exact_budget=False), clock)
        if (start := found.best or self._relaxed_start(clock)) is None:
            return
        search, at = self.local(problem, found, clock.part()), start
        with contextlib.suppress(UnsolvedError):
            while action_count(at.topology) < search.evaluator.budget and not found.within(0.0):
                if not (hopeful := self._hopeful(search, at, found.idle)):
                    break
                at = self.cheapest(hopeful, clock, at, at.objective - found.idle) or at
                found.offer(at)
        if not search.clock.was_stopped:
            self._iterate(problem, found, at, clock.part())

    def _hopeful(self, search: LocalSearch[AcOptimum], at: AcOptimum, idle: float) -> list[Topology]:
        """The best few with one more action, if they may gain."""
        evaluator, positions = search.evaluator, np.flatnonzero(~search.taken(at.topology))
        if search.clock.expired or not len(positions):
            return []
        changes = evaluator.screen(at, positions, cutoff := -evaluator.switching_cost - 2 * idle)
        best = np.argsort(changes)[: min(_CONFIRMED, np.count_nonzero(changes < cutoff))]
        return [evaluator.flipped(at, positions[[index]]) for index in best]
