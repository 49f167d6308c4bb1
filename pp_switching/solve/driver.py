"""From a problem to its best topology: the unswitched dispatch, the starts, the stages, and the finish."""

import contextlib
import math
from collections.abc import Sequence

import numpy as np

from pp_switching.core.clock import Clock
from pp_switching.core.incumbents import Candidate, Incumbents
from pp_switching.core.options import Options
from pp_switching.core.topology import UNSWITCHED, Topology
from pp_switching.errors import InfeasibleError, NoSolutionError, UnsolvedError
from pp_switching.formulation.problem import Problem
from pp_switching.formulation.reconfigured import with_free_taps, with_shifts_held
from pp_switching.opf.dc import allowed
from pp_switching.opf.least_overload import LeastOverload, least_overload
from pp_switching.opf.optimum import Optimum
from pp_switching.opf.solvers import Solvers
from pp_switching.opf.taps import TapSetter
from pp_switching.proof.milp import best_dispatch
from pp_switching.proof.relaxation import relax_outages
from pp_switching.solve.diagnosis import likely_cause, why_infeasible_unswitched
from pp_switching.solve.exchange import exchange_one
from pp_switching.solve.few_actions import FewActions
from pp_switching.solve.finish import finish, seconds_to_finish
from pp_switching.solve.sequential import one_step_at_a_time
from pp_switching.solve.stages import Stages
from pp_switching.solve.strategy import (
    BEST_SHARE,
    FRONTIER_SHARE,
)
from pp_switching.solve.warm_start import WarmStart


class Driver:
    """One call. `clock` covers all of it; stopping `searching` ends the search but not the steps after it."""

    def __init__(
        self,
        problem: Problem,
        options: Options,
        clock: Clock,
        searching: Clock,
        warm: WarmStart | None = None,
    ) -> None:
        self.problem, self.options, self.clock, self.searching = problem, options, clock, searching
        self._setup_seconds, self.solvers = clock.elapsed, Solvers(options)
        self.found, self.opf = self.solvers.incumbents(problem, clock), self.solvers.opf(problem)
        self._warm = warm
        if warm is not None:
            warm.turn_to(problem)
            self.opf.carry_on(warm.networks, warm.near(UNSWITCHED))
        self.base: Optimum | None = None
        self._least_overload: LeastOverload | None = None
        self.steps: list[Candidate] = []

    @property
    def base_cost(self) -> float:
        return math.nan if self.base is None else self.base.cost

    def solve(self, starts: Sequence[Topology] = (), frontier: bool = True) -> Optimum:
        """The best topology found, without idle actions, and priced. The `frontier` gets some time."""
        problem, rules, found, searching = self.problem, self.problem.rules, self.found, self.searching
        stages = Stages(self.opf, self.solvers, self.clock, searching, self._spare_seconds)
        with searching.keeping_back(
            lambda: self._time_for(found.best.topology if found.best else UNSWITCHED)
        ):
            self._dispatch_unswitched()
            self._try_starts(starts if self._warm is None else self._try_earlier(self._warm, starts), stages)
            if self._warm is not None and self.options.method in ("auto", "search"):
                exchange_one(self._warm, stages, problem, found)
            if found.best is None and (least := self._explain_insecurity(searching.part(0.5))) is not None:
                stages.insecure = True
                relax_outages(with_free_taps(problem), found, least.limits, searching.part(0.2))
            keeps = self.options.keep_savings is not None and self.base is not None
            few = FewActions(problem, found, stages, self.base_cost)
            if self.options.method == "sequential" and rules.spare_actions:
                self.steps = list(one_step_at_a_time(problem, found, stages))
            else:
                traces = (frontier or keeps) and rules.spare_actions > 1 and not rules.exact_budget
                share = BEST_SHARE if keeps else 1 - FRONTIER_SHARE * traces
                if not found.within(0.0):
                    stages.run(problem, found, searching.part(share))
                if traces:
                    few.trace_frontier(searching.part(0.2 if keeps else 1.0))
                if keeps:
                    few.reduce()
        return self._finish(few.keeping_savings() if keeps else None)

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

    def _try_starts(self, starts: Sequence[Topology], stages: Stages) -> None:
        """The topology from before the first snapshot and the user's, and then the taps for the best."""
        problem, rules, found = self.problem, self.problem.rules, self.found
        initial = rules.decisions.topology(np.where(rules.free, rules.decisions.initial, rules.may_close))
        for topology in [initial, *starts] if initial else starts:
            if allowed(problem, self.opf, topology) and not self.searching.expired:
                with contextlib.suppress(UnsolvedError):
                    found.offer(self._dispatch(topology, self.searching.part(0.2)).best)
        if rules.has_taps:
            start = found.best.topology if found.best else rules.decisions.topology(rules.nearest_allowed)
            stages.searches(problem, found).set_taps(start, self.searching.part(0.3))

    def evaluate(self, topology: Topology, explain: bool = True, set_taps: bool = False) -> Optimum:
        """The priced dispatch of a given topology, in which `set_taps` chooses those that no option sets."""
        self._dispatch_unswitched()
        shifters, given = self.problem.rules.shifters, self.options.taps or {}
        if set_taps and self.problem.rules.has_taps:
            held = frozenset(
                position for position, shifter in enumerate(shifters) if shifter.element in given
            )
            setter = TapSetter(self.opf, self.solvers.opf(with_free_taps(self.problem)), held)
            topology = best.topology if (best := setter.best(topology, self.clock)) else topology
        own = self.opf.for_topology(topology).problem
        self.problem = own.only(own.rules.decisions.statuses(topology))
        self.found = self._dispatch(topology, self.clock)
        if self.found.best is None and explain:
            self._explain_insecurity(self.clock)
        return self._finish()

    def _dispatch(self, topology: Topology, clock: Clock) -> Incumbents[Optimum]:
        return best_dispatch(topology, clock, self.solvers, self.opf)

    def _time_for(self, topology: Topology) -> float:
        """The seconds that are needed after the search, if it ends with this topology."""
        return seconds_to_finish(self.opf, topology) + min(0.5 * self._setup_seconds, 1.5)

    def _spare_seconds(self, topology: Topology) -> float:
        """For a topology that is far from any solved so far, whose LP takes longer than the first."""
        return self.clock.seconds_left - self._time_for(topology) - 2 * self.opf.tally.first_seconds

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

    def _explain_insecurity(self, clock: Clock) -> LeastOverload | None:
        if self.problem.contingencies is not None:
            self._least_overload = least_overload(self.problem, self.solvers, clock)
        return self._least_overload

    def _finish(self, found: Incumbents[Optimum] | None = None) -> Optimum:
        problem, solvers, found = self.problem, self.solvers, found or self.found
        if found.best is None and found.bound == math.inf:
            raise InfeasibleError(likely_cause(problem, solvers, self._least_overload))
        if (optimum := finish(problem, found, self.opf, self.clock, solvers)) is None:
            hint = (
                f" {why_infeasible_unswitched(problem, solvers, self._least_overload)}"
                if self.base is None
                else ""
            )
            raise NoSolutionError(
                f"The run stopped before it found a feasible topology or proved that none exists.{hint} "
                "Raise time_limit, or make fewer branches switchable."
            )
        if self._warm is not None:
            self._warm.keep(optimum)
        return optimum
