"""The steps of the driver in DC, where a topology is dispatched by an LP and the answer can be proven."""

import contextlib
import math
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from pp_switching.core.clock import Clock
from pp_switching.core.incumbents import Candidate, Evaluation, Incumbents
from pp_switching.core.options import Options
from pp_switching.core.topology import (
    UNSWITCHED,
    Topology,
    action_count,
)
from pp_switching.errors import InfeasibleError, NoSolutionError, UnsolvedError
from pp_switching.formulation import cuts
from pp_switching.formulation.problem import Problem
from pp_switching.formulation.program import pick
from pp_switching.formulation.reconfigured import with_free_taps, with_shifts_held
from pp_switching.opf.dc import DcOpf, allowed
from pp_switching.opf.optimum import Optimum
from pp_switching.opf.taps import TapSetter, least_shifted, least_stepped
from pp_switching.proof.milp import best_dispatch, enumerate_reconfigurations, enumerate_topologies
from pp_switching.proof.relaxation import relax, relax_outages
from pp_switching.solve.diagnosis import (
    LeastOverload,
    least_overload,
    likely_cause,
    why_infeasible_unswitched,
)
from pp_switching.solve.driver import Driver, Undoing
from pp_switching.solve.finish import DcUndoing, confirmed, seconds_to_finish, with_fewest_operations
from pp_switching.solve.searches import Searches
from pp_switching.solve.stages import run_stages
from pp_switching.solve.strategy import DC_SHARES, FEW_TOPOLOGIES, FRONTIER_FLOWS, FRONTIER_TOPOLOGIES
from pp_switching.solve.warm_start import WarmStart

_TIED = 1e-5  # MWh


class DcDriver(Driver[Optimum]):
    _shares = DC_SHARES

    def __init__(
        self,
        problem: Problem,
        options: Options,
        clock: Clock,
        searching: Clock,
        warm: WarmStart | None = None,
    ) -> None:
        super().__init__(problem, options, clock, searching)
        self.opf, self._warm = self.solvers.opf(problem), warm
        if warm is not None:
            warm.turn_to(problem)
            self.opf.carry_on(warm.networks, warm.near(UNSWITCHED))
        self._least_overload: LeastOverload | None = None

    def solve(self, starts: Sequence[Topology] = (), frontier: bool = True) -> Optimum:
        answer = super().solve(starts, frontier)
        return self._kept(self._with_ties_broken(answer) if self.problem.limits.by_margin else answer)

    def _with_ties_broken(self, answer: Optimum) -> Optimum:
        columns = self.problem.dispatch.overload.max(axis=1)
        if (tied := self._among_ties(answer, pick(answer.values, columns, 0.0))) is None:
            return answer
        driver = type(self)(*tied, self.clock, self.searching)
        with contextlib.suppress(NoSolutionError, InfeasibleError, UnsolvedError):
            driver.found.offer(driver._dispatch_again(answer, self.clock))
            least = driver.solve((), False)
            again = self._dispatch_again(least, self.clock)
            if (again := again and self._confirmed(again)) and again.objective <= answer.objective + _TIED:
                self.found.offer(again)
                # The phase shifts are those with the least overload. The duals hold for any optimum.
                first, second = (
                    one.opf.for_topology(least.topology).problem.dispatch for one in (self, driver)
                )
                values = np.append(again.values, 0.0)
                for name in ("flow", "angle", "shift"):
                    values[getattr(first, name)] = pick(least.values, getattr(second, name), 0.0)
                if (curative := self.problem.curative) is not None:
                    values[curative.shift_columns] = least.values[curative.shift_columns]
                return replace(again, values=values[:-1], flow=least.flow, angle=least.angle)
        return answer

    def evaluate(self, topology: Topology, explain: bool = True, set_taps: bool = False) -> Optimum:
        """The priced dispatch of a given topology, in which `set_taps` chooses those that no option sets."""
        self._dispatch_unswitched()
        topology = self.with_taps_set(topology) if set_taps else topology
        reconfigured = self.opf.for_topology(topology).problem
        self.problem = reconfigured.only(reconfigured.rules.decisions.statuses(topology))
        self.found = self._dispatch(topology, self.clock)
        if self.found.best is None and explain:
            self._explain_insecurity(self.clock)
        if (answer := self._finish(self.problem, self.found, self.clock)) is None:
            raise self._failure()
        return self._kept(answer)

    def with_taps_set(self, topology: Topology) -> Topology:
        """Those that no option sets."""
        if not self.problem.rules.has_taps:
            return topology
        shifters, given = self.problem.rules.shifters, self.options.taps or {}
        held = frozenset(position for position, shifter in enumerate(shifters) if shifter.element in given)
        setter = TapSetter(self.opf, self.solvers.opf(with_free_taps(self.problem)), held)
        return best.topology if (best := setter.best(topology, self.clock)) else topology

    def opf_of(self, optimum: Optimum) -> DcOpf:
        """With the problem that it solves."""
        return self.opf.for_topology(optimum.topology)

    def _kept(self, answer: Optimum) -> Optimum:
        if self._warm is not None:
            self._warm.keep(answer)
        return answer

    def _searches(self, problem: Problem, found: Incumbents[Optimum]) -> Searches:
        return Searches(
            cuts.without_series_twins(problem), found, self.opf, self.solvers, self._spare_seconds
        )

    def _dispatch(self, topology: Topology, clock: Clock) -> Incumbents[Optimum]:
        return best_dispatch(topology, clock, self.solvers, self.opf)

    def _dispatch_again(self, candidate: Evaluation, clock: Clock) -> Optimum | None:
        return self.opf.dispatch(candidate.topology, integers=candidate.integers)

    def _dispatch_unswitched(self) -> None:
        problem, unswitched = self.problem, self.problem.rules.decisions.unswitched
        has_choice = problem.rules.spare_actions or problem.rules.has_taps
        nothing_to_choose = not has_choice and problem.allows(unswitched)
        continuous = problem.rules.continuous_shifters
        # Nothing can be returned without the first LP, so the time limit does not cut it short.
        clock = (
            self.clock.part(0.9 if nothing_to_choose else 0.3) if len(problem.dispatch.integers) else Clock()
        )
        try:
            base = standing = self._dispatch(UNSWITCHED, clock)
            if len(continuous):
                held = self.solvers.opf(with_shifts_held(problem, continuous))
                standing = best_dispatch(UNSWITCHED, clock, self.solvers, held)
        except UnsolvedError as error:
            raise NoSolutionError(
                f"HiGHS could not solve the unswitched dispatch ({error}). Look for extreme reactances or "
                "costs."
            ) from error
        if base.best is None and base.bound < math.inf:
            raise NoSolutionError("No commitment of the unswitched grid was found in time. Raise time_limit.")
        self.base = standing.best
        self.found.offer(base.best)
        if nothing_to_choose:
            self.found.raise_bound(base.bound)

    def _try_starts(self, starts: Sequence[Topology]) -> None:
        """The topology from before the first snapshot and the user's, and then the taps for the best."""
        problem, rules, found = self.problem, self.problem.rules, self.found
        starts = starts if self._warm is None else self._try_earlier(self._warm, starts)
        initial = rules.decisions.topology(np.where(rules.free, rules.decisions.initial, rules.may_close))
        for topology in [initial, *starts] if initial else starts:
            if allowed(problem, self.opf, topology) and not self.searching.expired:
                with contextlib.suppress(UnsolvedError):
                    found.offer(self._dispatch(topology, self.searching.part(0.2)).best)
        if rules.has_taps:
            start = found.best.topology if found.best else rules.nearest_topology
            self._searches(problem, found).set_taps(start, self.searching.part(0.3))
        if self._warm is not None and self.options.method in ("auto", "search"):
            self._exchange_one(self._warm)
        if found.best is None and (least := self._explain_insecurity(self.searching.part(0.5))) is not None:
            relax_outages(with_free_taps(problem), found, least.limits, self.searching.part(0.2))

    def _try_earlier(self, warm: WarmStart, starts: Sequence[Topology]) -> list[Topology]:
        """Those of earlier snapshots, which together are the work of one start. Returns the other starts."""
        warm.keep(self.found.best)  # the unswitched grid
        others, tried = [topology for topology in starts if warm.near(topology) is None], False
        for topology in warm.starts(self.found, starts):
            if allowed(self.problem, self.opf, topology) and not self.searching.expired:
                tried, share = True, Clock(0.2 * self.searching.seconds_left)
                with contextlib.suppress(UnsolvedError):
                    warm.keep(optimum := self.opf.dispatch(topology, share, near=warm.near(topology)))
                    self.found.offer(optimum)
        self.searching.count(tried)
        return others

    def _exchange_one(self, warm: WarmStart) -> None:
        """A search that is spread over the snapshots of a series, if they have plain shared statuses.

        Where a start has spent the budget, only an exchange can improve it, and a short search ends before
        it gets to one. So each snapshot undoes another of the actions, and takes the best in its place.
        """
        problem, best, rules, clock = self.problem, self.found.best, self.problem.rules, self.searching
        if best is None or not warm.solves or clock.expired:
            return
        is_plain = len(rules.free) == 1 and not (rules.reconfigures or len(best.integers))
        if not (is_plain and best.topology and len(best.topology) == rules.budget):
            return
        fewer = best.topology - {sorted(best.topology)[warm.solves % len(best.topology)]}
        if allowed(problem, self.opf, fewer):
            trial = self._incumbents(problem, self.found)
            with contextlib.suppress(UnsolvedError):
                trial.offer(self.opf.dispatch(fewer, clock, near=best))
                self._searches(problem, trial).greedy(clock)
            warm.keep(trial.best)

    def _explain_insecurity(self, clock: Clock) -> LeastOverload | None:
        if self.problem.contingencies is not None:
            self._least_overload = least_overload(self.problem, self.solvers, clock)
        return self._least_overload

    def _search(self, problem: Problem, found: Incumbents[Optimum], clock: Clock) -> None:
        insecure = found.best is None and self._least_overload is not None
        run_stages(self._searches(problem, found), clock, self.searching, insecure)

    def _settle_without_search(self) -> bool:
        if self.options.method != "sequential" or not self.problem.rules.spare_actions:
            return False
        self.steps = list(self._one_step_at_a_time())
        return True

    def _one_step_at_a_time(self) -> Iterator[Candidate]:
        """The best `step` further actions, again and again, with the earlier ones kept. Yields each step."""
        problem, rules, whole, clock = self.problem, self.problem.rules, self.found, self.searching
        step = self.options.step
        relax(problem, whole, clock.part(0.5))
        statuses, optimum, shares = rules.nearest_allowed, whole.best, 1
        while not clock.expired:
            acted = statuses != rules.decisions.unswitched
            taken = int(acted.sum(axis=1).max())
            budget = taken + step if rules.budget is None else min(taken + step, rules.budget)
            if budget <= taken or not (rules.free & ~acted).any():
                return
            part = replace(problem, rules=replace(rules.pinned(statuses, acted), budget=budget))
            found = self._incumbents(part, whole)
            found.offer(optimum)
            before = found.objective
            steps_left = 4 if rules.budget is None else math.ceil((rules.budget - taken) / step)
            self._search(part, found, share := clock.part(min(shares / steps_left, 1.0)))
            if not taken and budget == rules.budget:
                whole.raise_bound(found.bound)
            if found.best is None:
                step += self.options.step  # too few actions make nothing feasible
                if budget >= rules.spare_actions:
                    whole.raise_bound(found.bound if not taken else -math.inf)
                    return
                continue
            if found.objective >= before - found.idle and share.expired and shares < steps_left:
                shares *= 2  # the step was cut short, which does not show that no action pays
                continue
            optimum = self._finish(part, found, self.clock)
            if optimum is None or found.objective >= before - found.idle:
                return
            whole.offer(optimum)
            statuses, step = optimum.statuses, self.options.step
            yield replace(found.history[-1][0], topology=optimum.topology, cost=optimum.cost)

    def _trace_frontier(self, problem: Problem, found: Incumbents[Optimum], clock: Clock) -> None:
        best = found.best
        all_were_tried = problem.rules.topology_count() <= FEW_TOPOLOGIES and not problem.rules.reconfigures
        if best is None or all_were_tried:
            return
        Searches(problem, found, self.opf, self.solvers).trace_frontier(clock)
        if problem.dispatch.flow.size <= FRONTIER_FLOWS and not len(problem.dispatch.integers):
            for budget in range(action_count(best.topology) - 1, 0, -1):
                part = replace(problem, rules=replace(problem.rules, budget=budget))
                if part.rules.topology_count() <= FRONTIER_TOPOLOGIES:
                    fewer = self._incumbents(part, found)
                    if not part.rules.reconfigures:
                        # It goes from few actions to many, so it settles the smaller budgets too.
                        enumerate_topologies(part, fewer, clock, self.solvers)
                        return
                    enumerate_reconfigurations(part, fewer, clock, self.solvers)

    def _seconds_to_finish(self) -> float:
        best = self.found.best
        return seconds_to_finish(self.opf, best.topology if best else UNSWITCHED) + self._to_price

    def _spare_seconds(self, topology: Topology) -> float:
        """For a topology that is far from any solved so far, whose LP takes longer than the first."""
        needed = seconds_to_finish(self.opf, topology) + self._to_price
        return self.clock.seconds_left - needed - 2 * self.opf.tally.first_seconds

    def _undoing(self, problem: Problem, optimum: Optimum, idle: float, clock: Clock) -> Undoing[Optimum]:
        return DcUndoing(problem, optimum, self.opf, idle, clock, self.solvers)

    def _pruned(
        self, problem: Problem, optimum: Optimum, found: Incumbents[Optimum], clock: Clock
    ) -> Optimum | None:
        """With splits or taps, also with the fewest steps and operations that cost the same."""
        if not problem.rules.reconfigures:
            return super()._pruned(problem, optimum, found, clock)
        again = self.opf.dispatch(optimum.topology, integers=optimum.integers, near=optimum)
        if (pruned := again and super()._pruned(problem, again, found, clock)) is None:
            return None
        return with_fewest_operations(
            problem, least_stepped(self.opf, pruned, found.noise), self.opf, found.noise
        )

    def _confirmed(self, optimum: Optimum) -> Optimum | None:
        opf = self.opf_of(optimum)
        priced = confirmed(opf, optimum)
        return priced and least_shifted(opf, priced, self.opf.problem.rules.continuous_shifters)

    def _failure(self) -> Exception:
        evidence = self.problem, self.solvers, self._least_overload
        if self.found.best is None and self.found.bound == math.inf:
            return InfeasibleError(likely_cause(*evidence))
        hint = f" {why_infeasible_unswitched(*evidence)}" if self.base is None else ""
        return NoSolutionError(
            f"The run stopped before it found a feasible topology or proved that none exists.{hint} "
            "Raise time_limit, or make fewer branches switchable."
        )
