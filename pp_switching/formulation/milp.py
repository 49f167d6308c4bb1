"""The switching MILP, put together from its parts."""

from dataclasses import replace

import numpy as np

from pp_switching.core.grid import Floats
from pp_switching.formulation.kirchhoff import Reach, switching_rows
from pp_switching.formulation.problem import Problem
from pp_switching.formulation.program import Program, Rows


def transport_program(problem: Problem) -> Program:
    """The problem with its charges and the ranges of its statuses and flows, but no voltage law."""
    program, group = problem.program, problem.scope.group
    cost, lower, upper = program.cost.copy(), np.append(program.lower, 0.0), np.append(program.upper, 0.0)
    constant, charges = problem.charges
    cost[problem.decisions] += charges
    lower[problem.status], upper[problem.status] = ~problem.may_open, problem.may_close
    flow = np.where(problem.may_close[group], problem.flow_range, 0.0)
    lower[problem.flow] = np.where(problem.may_open[group], np.minimum(flow[0], 0.0), flow[0])
    upper[problem.flow] = np.where(problem.may_open[group], np.maximum(flow[1], 0.0), flow[1])
    return replace(program, offset=program.offset + constant, cost=cost, lower=lower[:-1], upper=upper[:-1])


def switching_program(problem: Problem, reach: Reach) -> Program:
    program = transport_program(problem)
    there, may_open = problem.grid.present, problem.may_open[problem.scope.group]
    flow = np.where(may_open, [np.minimum(reach.flow[0], 0.0), np.maximum(reach.flow[1], 0.0)], reach.flow)
    program.lower[problem.flow[there]], program.upper[problem.flow[there]] = flow[:, there]
    return program.with_rows(*switching_rows(problem, reach).values())


class Tangents:
    """Underestimates the squares in an objective, which keeps a bound valid and the problem linear."""

    def __init__(self, program: Program) -> None:
        self._curved = np.flatnonzero(program.square)
        self._square = program.square[self._curved]
        self._range = program.lower[self._curved], program.upper[self._curved]
        self._estimates = program.column_count + np.arange(len(self._curved))

    def linearised(self, program: Program, near: Floats | None) -> Program:
        if not len(self._curved):
            return program
        program = replace(program, square=np.zeros(program.column_count))
        program = program.with_columns(len(self._curved), 0.0, np.inf, 1.0)
        centre = np.clip(0.0, *self._range) if near is None else near[self._curved]
        span = np.minimum(self._range[1] - self._range[0], 1e4)
        shares = (-1.0, -0.5, -0.2, -0.05, 0.0, 0.05, 0.2, 0.5, 1.0)
        return program.with_rows(
            *(self._touching(np.clip(centre + share * span, *self._range)) for share in shares)
        )

    def at(self, values: Floats) -> list[Rows]:
        return [self._touching(values[self._curved])] if len(self._curved) else []

    def shortfall(self, values: Floats) -> float:
        """By how much a solution of the MILP underestimates its squares."""
        return float(self._square @ values[self._curved] ** 2 - values[self._estimates].sum())

    def _touching(self, x: Floats) -> Rows:
        """``estimate >= square * (2 x0 x - x0**2)``"""
        slopes = 2 * self._square * x
        return Rows.of([(1.0, self._estimates), (-slopes, self._curved)], lower=-self._square * x**2)
