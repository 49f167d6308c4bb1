"""A bound that holds in AC: power may take any path within the ratings, but pays the losses of its way.

A closed branch with resistance r carries a series current of at least ``(|flow| - e) / v``, where v is the
mean of the highest voltages at its ends, and e is what its conductances to earth can add to the flow. So

    loss >= r * ((|flow| - e) / v)**2 + the least that those conductances draw

which an open branch keeps too. That is the second-order cone of the branch flow model, without its reactive
power. It enters the LP by tangents, so each round's optimum is a bound. It holds for all splits too.
"""

import contextlib
import math
from dataclasses import replace

import numpy as np
from scipy import sparse

from pp_switching.core.clock import Clock
from pp_switching.core.grid import Floats, Ints
from pp_switching.errors import UnsolvedError
from pp_switching.formulation.ac_snapshots import ac_of, bus_voltage_range, users_flow_bounds
from pp_switching.formulation.milp import transport_program
from pp_switching.formulation.problem import Problem
from pp_switching.formulation.program import Program, Rows
from pp_switching.opf.lp import Lp, RowBlock, UnboundedError

_ROUNDS = 12
_SETTLED = 1e-5  # the relative rise of the bound in a round


def ac_bound(problem: Problem, clock: Clock, share: float) -> float:
    """On the objective with its charges; inf if no topology is feasible, and -inf if nothing is proven.

    No round begins after that `share` of the time.
    """
    rounds = clock.part(share)
    if (reactive := _least_reactive_cost(problem)) == -math.inf:
        return reactive
    with np.errstate(invalid="ignore", divide="ignore"):
        program, loss, (curvature, offset, floor) = _relaxation(problem)
    lp, bound, flow = Lp(program), -math.inf, problem.dispatch.flow
    lp.load()
    with contextlib.suppress(UnsolvedError, UnboundedError):
        for done in range(_ROUNDS):
            if (vertex := lp.solve(clock.seconds_left / 2, precise=True)) is None:
                return math.inf
            before, bound = bound, vertex.objective
            values = np.append(vertex.values, 0.0)
            carried = np.maximum(np.abs(values[flow]) - offset, 0.0)
            short = (flow >= 0) & (values[loss] < floor + (1 - 1e-3) * curvature * carried**2 - 1e-6)
            if not short.any() or (bound - before < _SETTLED * abs(bound) and done > 2) or rounds.expired:
                break
            slope = (2 * curvature * carried)[short]
            least = floor[short] - slope * (offset + carried / 2)[short]
            for sign in (1.0, -1.0):
                rows = Rows.of([(1.0, loss[short]), (sign * slope, flow[short])], least)
                matrix = rows.matrix(program.column_count)
                lp.add_rows(RowBlock(matrix.indptr, matrix.indices, matrix.data, rows.lower, rows.upper))
    return bound + reactive


def _times(factor: Floats, value: Floats) -> Floats:
    """With 0 times infinity as 0."""
    return np.where(factor == 0, 0.0, factor * value)


def _least_reactive_cost(problem: Problem) -> float:
    ac = ac_of(problem)
    constant, linear, square = ac.reactive_cost
    with np.errstate(invalid="ignore", divide="ignore"):
        best = np.clip(np.where(linear == 0, 0.0, -linear / (2 * square)), *ac.reactive_range)
        cost = constant + _times(linear, best) + _times(square, best**2)
        return float(_times(problem.grid.weights, cost.sum(axis=1)).sum())


def _relaxation(problem: Problem) -> tuple[Program, Ints, tuple[Floats, Floats, Floats]]:
    """The program, its (S, K) columns of losses, and the terms of their bound."""
    grid, dispatch, limits, ac = problem.grid, problem.dispatch, problem.limits, ac_of(problem)
    # What ports allow is left out, as it moves with them in a split.
    voltage, ends = bus_voltage_range(problem), np.array([grid.from_node, grid.to_node])
    low, high = np.moveaxis(voltage[:, :, ends], 2, 1)  # (2, S, K)
    per_rating = np.where(ac.limits_current, ac.current_scale[:, None] * high, 1.0)
    most = np.full(high.shape, np.inf) if limits.priced else _times(limits.normal, per_rating)
    turns = np.array([ac.ratio, np.ones_like(ac.ratio)])[:, None]
    inner, charging, resistance = high / turns, ac.charging[:, None], ac.impedance[0].real
    current = (_times(most, turns / low) + _times(np.abs(charging), inner)).min(axis=0)
    current = np.fmin(current, inner.sum(axis=0) / np.abs(ac.impedance[0]))
    floor = _times(np.minimum(charging.real, 0.0), inner**2).sum(axis=0)
    floor += _times(np.minimum(resistance, 0.0), current**2)
    is_symmetric = ac.impedance[0] == ac.impedance[1]
    floor = np.where(is_symmetric, floor, -most.sum(axis=0))
    floor = np.minimum(floor, _times(np.minimum(ac.open_admittance.real, 0.0)[:, None], high**2).sum(axis=0))
    offset = _times(np.abs(charging.real), inner**2).mean(axis=0)
    curvature = np.maximum(resistance, 0.0) * is_symmetric / inner.mean(axis=0) ** 2

    program = transport_program(problem)
    lower, upper = np.append(program.lower, 0.0), np.append(program.upper, 0.0)
    reach = np.minimum(users_flow_bounds(problem) * np.array([-1, 1])[:, None, None], most.mean(axis=0))
    # A branch that stays open can still draw at a live end.
    idle = _times(np.abs(ac.open_admittance.real)[:, None], high**2).mean(axis=0)
    reach = np.where(problem.rules.may_close[problem.connectivity.group], reach, 0.0)
    reach = np.where(idle > 0, np.maximum(reach, idle), reach)
    lower[dispatch.flow], upper[dispatch.flow] = -reach[0], reach[1]
    program = replace(program, lower=lower[:-1], upper=upper[:-1])

    program, loss = _drawing(program, dispatch.balance[:, ends], floor * grid.present, np.inf)
    nodes = np.append(dispatch.port_node, ac.stub_node)
    conductance = np.hstack([ac.port_admittance, np.tile(ac.stub_admittance, (len(grid.weights), 1))]).real
    drawn = np.sort(_times(conductance, voltage[:, :, nodes] ** 2), axis=0)
    drawn[:, :, : len(dispatch.port_node)] -= ac.port_admittance.real
    used = conductance.any(axis=0)
    program, _ = _drawing(program, dispatch.balance[:, None, nodes[used]], *drawn[:, :, used])
    if limits.priced:
        factor = per_rating.mean(axis=0)
        rated = (dispatch.overload >= 0) & np.isfinite(factor) & (idle == 0)
        program = program.with_rows(
            *(
                Rows.of(
                    [(sign, dispatch.flow[rated]), (-factor[rated], dispatch.overload[rated])],
                    upper=(factor * limits.normal)[rated],
                )
                for sign in (1.0, -1.0)
            )
        )
    return program, loss, (curvature, np.maximum(offset, idle), floor)


def _drawing(program: Program, rows: Ints, least: Floats, most: Floats | float) -> tuple[Program, Ints]:
    """Adds (S, C) columns, each drawn in equal parts from its (S, parts, C) balance `rows`."""
    columns = program.column_count + np.arange(least.size).reshape(least.shape)
    program = program.with_columns(
        least.size, np.nan_to_num(least, nan=-np.inf, neginf=-np.inf).ravel(), np.ravel(most)
    )
    at = rows[rows >= 0], np.broadcast_to(columns[:, None], rows.shape)[rows >= 0]
    drawn = sparse.csr_array((np.full(len(at[0]), -1 / rows.shape[1]), at), shape=program.matrix.shape)
    return replace(program, matrix=program.matrix + drawn), columns
