"""The switching MILP, put together from its parts."""

from dataclasses import replace

import numpy as np

from pp_switching.core.grid import Flags, Floats
from pp_switching.formulation.big_m import BigM
from pp_switching.formulation.build import build
from pp_switching.formulation.problem import Problem
from pp_switching.formulation.program import Program, Rows


def transport_program(problem: Problem) -> Program:
    """The problem with its charges and the ranges of its statuses and flows, but no voltage law."""
    dispatch, rules, group = problem.dispatch, problem.rules, problem.connectivity.group
    program, (constant, charges) = dispatch.program, rules.decisions.charges
    cost, lower, upper = program.cost.copy(), np.append(program.lower, 0.0), np.append(program.upper, 0.0)
    cost[dispatch.decisions] += charges
    lower[rules.decisions.status], upper[rules.decisions.status] = ~rules.may_open, rules.may_close
    flow = np.where(rules.may_close[group], problem.limits.flow, 0.0)
    lower[dispatch.flow], upper[dispatch.flow] = _or_zero(flow, rules.may_open[group])
    return replace(program, offset=program.offset + constant, cost=cost, lower=lower[:-1], upper=upper[:-1])


def _or_zero(flow: Floats, may_open: Flags) -> Floats:
    return np.where(may_open, [np.minimum(flow[0], 0.0), np.maximum(flow[1], 0.0)], flow)


def switching_program(problem: Problem, big_m: BigM) -> Program:
    program, there = transport_program(problem), problem.grid.present
    columns, may_open = problem.dispatch.flow[there], problem.rules.may_open[problem.connectivity.group]
    program.lower[columns], program.upper[columns] = _or_zero(big_m.flow, may_open)[:, there]
    return program.with_rows(*build(problem, big_m).values())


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
