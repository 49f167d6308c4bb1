"""``method="sequential"``: the best `step` further actions, again and again, with the earlier ones kept."""

import math
from collections.abc import Iterator
from dataclasses import replace

from pp_switching.core.incumbents import Candidate, Incumbents
from pp_switching.formulation.problem import Problem
from pp_switching.opf.optimum import Optimum
from pp_switching.proof.relaxation import relax
from pp_switching.solve.finish import finish
from pp_switching.solve.stages import Stages


def one_step_at_a_time(problem: Problem, whole: Incumbents[Optimum], stages: Stages) -> Iterator[Candidate]:
    """Yields the topology after each step."""
    rules, clock, solvers = problem.rules, stages.searching, stages.solvers
    step = solvers.options.step
    relax(problem, whole, clock.part(0.5))
    statuses, optimum, shares = rules.nearest_allowed, whole.best, 1
    while not clock.expired:
        acted = statuses != rules.decisions.unswitched
        taken = int(acted.sum(axis=1).max())
        budget = taken + step if rules.budget is None else min(taken + step, rules.budget)
        if budget <= taken or not (rules.free & ~acted).any():
            return
        part = replace(problem, rules=replace(rules.pinned(statuses, acted), budget=budget))
        found = solvers.incumbents(part, stages.clock, whole)
        found.offer(optimum)
        before = found.objective
        steps_left = 4 if rules.budget is None else math.ceil((rules.budget - taken) / step)
        stages.run(part, found, share := clock.part(min(shares / steps_left, 1.0)))
        if not taken and budget == rules.budget:
            whole.raise_bound(found.bound)
        if found.best is None:
            step += solvers.options.step  # too few actions make nothing feasible
            if budget >= rules.spare_actions:
                whole.raise_bound(found.bound if not taken else -math.inf)
                return
            continue
        if found.objective >= before - found.idle and share.expired and shares < steps_left:
            shares *= 2  # the step was cut short, which does not show that no action pays
            continue
        optimum = finish(part, found, stages.opf, stages.clock, solvers)
        if optimum is None or found.objective >= before - found.idle:
            return
        whole.offer(optimum)
        statuses, step = optimum.statuses, solvers.options.step
        yield replace(found.history[-1][0], topology=optimum.topology, cost=optimum.cost)
