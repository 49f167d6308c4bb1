"""The bound that drops the voltage law: flows may take any path within their limits."""

import contextlib
import math

from pp_switching.core.clock import Clock
from pp_switching.core.grid import Ints
from pp_switching.core.incumbents import Incumbents
from pp_switching.core.limits import NO_OUTAGE
from pp_switching.errors import UnsolvedError
from pp_switching.formulation.equations import (
    NetworkColumns,
    define_budget,
    define_outage,
    define_priced_limits,
)
from pp_switching.formulation.milp import transport_program
from pp_switching.formulation.problem import Problem
from pp_switching.opf.lp import Lp, UnboundedError
from pp_switching.opf.optimum import Optimum

_OUTAGES_TRIED = 1, 6
_WORTH_A_PRESOLVE = 300  # flows


def relax(problem: Problem, found: Incumbents[Optimum], clock: Clock) -> None:
    priced = define_priced_limits(problem, NetworkColumns.normal(problem), problem.limits.normal)
    program = transport_program(problem).with_rows(*define_budget(problem.rules).values(), *priced.values())
    lp = Lp(program, presolve=problem.dispatch.flow.size > _WORTH_A_PRESOLVE)
    lp.load()
    with contextlib.suppress(UnsolvedError, UnboundedError):
        vertex = lp.solve(clock.seconds_left, precise=True)
        found.raise_bound(math.inf if vertex is None else vertex.objective)


def relax_outages(problem: Problem, found: Incumbents[Optimum], passed: Ints, clock: Clock) -> None:
    """Proves that no topology is secure, if even such flows cannot survive the worst `passed` limits."""
    worst = list(dict.fromkeys(map(tuple, passed[passed[:, 2] != NO_OUTAGE][:, [0, 2]].tolist())))
    with contextlib.suppress(UnsolvedError):
        for count in sorted({min(count, len(worst)) for count in _OUTAGES_TRIED} - {0}):
            program = transport_program(problem).without_costs()
            for snapshot, number in worst[:count]:
                program = define_outage(program, problem, None, snapshot, number)
            lp = Lp(program)
            lp.load()
            if lp.solve(clock.seconds_left) is None:
                found.raise_bound(math.inf)
                return
