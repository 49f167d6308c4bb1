"""Narrower ranges of flow, and so smaller big-Ms, for the topologies no dearer than the incumbent."""

from dataclasses import replace

import highspy
import numpy as np

from pp_switching.core.clock import Clock
from pp_switching.core.grid import Floats
from pp_switching.formulation import cuts
from pp_switching.formulation.big_m import BigM, derive_big_m
from pp_switching.formulation.milp import Tangents, switching_program
from pp_switching.formulation.problem import Problem
from pp_switching.formulation.program import Rows
from pp_switching.opf.lp import Status, cost_scale, pass_program, quiet_highs
from pp_switching.opf.optimum import Optimum

_MARGIN = 1e-4  # MW, and relative: leaves the solver's tolerances out of the proof


def tightened(problem: Problem, big_m: BigM, incumbent: Optimum, cutoff: float, clock: Clock) -> BigM:
    """Minimises and maximises each closed branch's flow over the MILP's relaxation, with the cost capped."""
    program = switching_program(problem, big_m).with_rows(*cuts.connectivity_rows(problem))
    program = Tangents(program).linearised(program, incumbent.values)
    priced, scale = np.flatnonzero(program.cost), cost_scale(program)
    ceiling = np.array([(cutoff - program.offset) * scale])
    program = program.with_rows(
        Rows(priced[None], program.cost[priced][None] * scale, np.array([-np.inf]), ceiling)
    )
    highs = quiet_highs(
        simplex_strategy=int(highspy.simplex_constants.kSimplexStrategyPrimal), presolve="off"
    )
    pass_program(
        highs, replace(program, offset=0.0, cost=0 * program.cost, integer=program.integer & False), 1.0
    )

    flow, group = big_m.flow.copy(), problem.connectivity.group
    status, free = problem.rules.decisions.status[group], problem.rules.free[group]
    pending = np.tile(problem.grid.present & problem.rules.may_close[group], (2, 1, 1))
    solving = clock.part(0.8)
    for side, snapshot, branch in np.argwhere(pending).tolist():
        if solving.expired:
            break
        if not pending[side, snapshot, branch]:
            continue
        column, sign, switch = (
            int(problem.dispatch.flow[snapshot, branch]),
            1 - 2 * side,
            int(status[snapshot, branch]),
        )
        highs.changeColCost(column, sign)
        if free[snapshot, branch]:
            highs.changeColBounds(switch, 1.0, 1.0)
        highs.setOptionValue("time_limit", highs.getRunTime() + clock.seconds_left)
        highs.run()
        clock.count()
        if highs.getModelStatus() == Status.kOptimal:
            values: Floats = np.array(highs.getSolution().col_value)
            extreme = values[column] - sign * _MARGIN * (1 + 0.01 * abs(values[column]))
            flow[side, snapshot, branch] = sign * max(sign * extreme, sign * flow[side, snapshot, branch])
            # A flow that sits at its limit here cannot be narrowed on that side.
            pending &= np.abs(values[problem.dispatch.flow] - big_m.flow) > _MARGIN
        highs.changeColCost(column, 0.0)
        if free[snapshot, branch]:
            highs.changeColBounds(switch, 0.0, 1.0)
    narrower = derive_big_m(
        problem, flow, incumbent.angle.mean(axis=0), in_a_hurry=lambda: clock.seconds_left <= 0
    )
    angle = np.maximum(narrower.angle[0], big_m.angle[0]), np.minimum(narrower.angle[1], big_m.angle[1])
    return BigM(narrower.flow, np.array(angle))
