"""The bound that drops the voltage law: flows may take any path within their limits."""

import contextlib
import math

from pp_switching.core.clock import Clock
from pp_switching.core.errors import UnsolvedError
from pp_switching.core.incumbents import Incumbents
from pp_switching.formulation.equations import define_budget
from pp_switching.formulation.milp import transport_program
from pp_switching.formulation.problem import Problem
from pp_switching.opf.lp import Lp, UnboundedError
from pp_switching.opf.optimum import Optimum


def relax(problem: Problem, found: Incumbents[Optimum], clock: Clock) -> None:
    lp = Lp(transport_program(problem).with_rows(*define_budget(problem.rules).values()))
    lp.load()
    with contextlib.suppress(UnsolvedError, UnboundedError):
        vertex = lp.solve(clock.seconds_left, precise=True)
        found.raise_bound(math.inf if vertex is None else vertex.objective)
