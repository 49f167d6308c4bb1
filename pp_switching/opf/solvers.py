"""Makes the LPs of one call, and counts their work from any thread."""

from dataclasses import dataclass, field
from functools import partial
from typing import Any

from pp_switching.core.clock import Clock
from pp_switching.core.incumbents import Incumbents
from pp_switching.core.options import Options
from pp_switching.formulation.problem import Problem
from pp_switching.opf.angle_lp import AngleOpf
from pp_switching.opf.dc import DcOpf, Tally
from pp_switching.opf.fixed_dispatch import FixedOpf
from pp_switching.opf.ptdf_lp import PtdfOpf


@dataclass
class Solvers:
    options: Options = field(default_factory=Options)
    nodes: int = 0
    milp_iterations: int = 0
    milp_size: tuple[int, int] | None = None
    tallies: list[Tally] = field(default_factory=list)

    def opf(self, problem: Problem, elastic: bool = False) -> DcOpf:
        opf = _opf(problem, elastic)
        opf.like = partial(_opf, elastic=elastic)
        self.tallies.append(opf.tally)
        return opf

    def incumbents(
        self, problem: Problem, clock: Clock, whole: Incumbents[Any] | None = None, scale: float | None = None
    ) -> Incumbents[Any]:
        """Of optima in DC or in AC. `scale` is the typical cost, by default that of the program."""
        scale = problem.dispatch.program.typical_cost if scale is None else scale
        admit, gap = problem.rules.admit, self.options.mip_gap
        return Incumbents(lambda new: admit(new.statuses, new.topology), scale, gap, clock, whole)


def _opf(problem: Problem, elastic: bool) -> DcOpf:
    compact = FixedOpf if problem.dispatch_is_fixed else PtdfOpf
    return compact(problem) if problem.suits_ptdf and not elastic else AngleOpf(problem, elastic)
