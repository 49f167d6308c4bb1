"""Penalty continuation: from a cheap dispatch that overloads the grid, to a topology that can carry it.

A descent never leaves the feasible dispatches, so it misses topologies that pay only after many flips. Here
the limits start soft and cheap. Each round dispatches at the present penalties (`SoftOpf`), switches to
unload the branches at that dispatch (`unload`), and raises the penalties of those still overloaded.
"""

import contextlib
import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.linalg.blas import dger

from pp_switching.contingency.update import ISLANDING
from pp_switching.core.clock import Clock
from pp_switching.core.grid import Flags, Floats, Ints
from pp_switching.errors import UnsolvedError
from pp_switching.formulation.milp import transport_program
from pp_switching.formulation.problem import Problem
from pp_switching.formulation.program import pick
from pp_switching.network.factorisation import SingularNetworkError
from pp_switching.opf.angle_box import MILLIRAD
from pp_switching.opf.dc import DcOpf
from pp_switching.opf.lp import Lp, UnboundedError
from pp_switching.opf.optimum import Optimum
from pp_switching.opf.ptdf_lp import SoftOpf, SoftOptimum

_PASSED = 1e-7  # rad
_JUDGED = 24  # flips that are judged on all branches, after all were on the overloaded ones
_TENURE = 6  # a flip is not reversed for 2 to so many more steps
_MOST_RAISED = 30  # the factor on the weights in one step
_STEPS, _MOST_ROUNDS, _STEPS_PER_WORK = 25, 60, 12
_WORKING_SET, _LOCAL_WORKING_SET = 250, 200  # branches, a third of them the most loaded
_WATCHED_NODES = 20  # at each end of the angle box
_SWAYED = 24  # limits by whose flows the working set is chosen
_OVERLOADED, _FULL, _MEMORY = 1 + 1e-6, 0.999, 0.98  # loadings, and what a round keeps of having been full
_MOST_BRANCHES = 30_000  # beyond this a round takes as long as a descent, and its tables too much memory
_FAR = 1e3  # rad

# No one setting suits all grids, so each continuation draws its own from these ranges.
_FIRST_PENALTY, _FIRST_LOCAL_PENALTY = (0.003, 0.3), (0.01, 0.6)  # times the flowgate price
_GROWTH = 1.25, 1.8  # of the penalties in a round
_EMPHASIS = 1.15, 2.5  # see `unload`
_PRICE_FACTOR = 0.3, 40.0
_LOCAL, _MOST_HOPS = 0.5, 9  # the share of continuations that ease the limits round one bottleneck only
_UNDOING = 0.6  # the share that first undo some of the actions there


class Transport:
    """The dispatch without the voltage law, in which the open branches of a topology carry nothing.

        least cost of all topologies  <=  this cost  <=  that of each topology with those branches open

    Where the first step is large, the openings have narrowed a cut that is now full. No further opening helps
    then. One of them has to be undone, and often a full branch beside it has to open in its place.

    For one snapshot. `least_cost` and the (K,) `least_prices` are those with no branch held open.
    """

    def __init__(self, problem: Problem) -> None:
        self._problem, self._flow = problem, problem.dispatch.flow[0]
        self._lp = Lp(transport_program(problem))
        self._lp.load()
        self.least_cost, self.least_prices = self._solve(np.zeros(len(self._flow), dtype=bool))

    def _solve(self, opened: Flags) -> tuple[float, Floats]:
        program, columns, vertex = self._lp.program, self._flow[opened], None
        self._lp.set_bounds(columns, np.zeros(len(columns)), np.zeros(len(columns)))
        with contextlib.suppress(UnboundedError, UnsolvedError):
            vertex = self._lp.solve()
        self._lp.set_bounds(columns, program.lower[columns], program.upper[columns])
        if vertex is None:
            return -math.inf, np.zeros(len(opened))
        return vertex.objective, np.abs(pick(vertex.reduced_costs, self._flow, 0.0))

    def exchange(self, at: Optimum, free: Flags, random: np.random.Generator) -> tuple[int, int] | None:
        """A branch of a narrowed cut to close again, and a full one near it to open.

        The chance of an answer is the share of what is left to save that such cuts cost.
        """
        grid, closed = self._problem.grid, at.statuses[0]
        if not (opened := free & grid.closed & ~closed).any():
            return None
        cost, prices = self._solve(opened)
        if not cost - self.least_cost > random.random() * (at.objective - self.least_cost):
            return None
        in_cut = prices > self.least_prices + 1e-8 * self._lp.program.typical_cost
        narrowing, full = np.flatnonzero(in_cut & opened), np.flatnonzero(in_cut & free & closed)
        if not (len(narrowing) and len(full)):
            return None
        closing = int(random.choice(narrowing))
        ends = np.array([grid.from_node[closing], grid.to_node[closing]])
        hops = self._problem.connectivity.graph.hops_from(ends)[full]
        return closing, int(full[np.argmin(hops + 2 * random.random(len(full)))])


@dataclass(frozen=True, eq=False)
class WorkingSet:
    response: Floats  # (W, W + nodes) R, which the search overwrites
    angle: Floats  # (W + nodes,) d
    susceptance: Floats  # (W,)
    closed: Flags  # (W,)
    angle_range: Floats  # (2, W) of d while closed
    penalty: Floats  # (W,) per rad
    price: Floats  # (W,) of each flip: above 0 for an action, below 0 to undo one, inf if not allowed
    spare_actions: float
    spread: float  # rad
    box_penalty: float  # per rad


def unload(work: WorkingSet, steps: int, emphasis: float, random: np.random.Generator) -> Flags:
    """A tabu search for flips that unload the branches at a fixed dispatch, among a working set of W
    branches.

    With d the angle across each branch less its shift, and R[c] the angles per MW sent along branch c, a flip
    is

        d -= R[c] d[c] / q        R -= outer(R[:, c], R[c]) / q        q = R[c, c] -+ 1 / b[c]

    (minus to open). So a step judges every flip with no LP and no sparse solve. It minimises the penalties on
    the overloads, and where no flip lowers them it raises the weights of those that persist. The columns of R
    after the first W are the angles of some nodes, whose spread the angle box limits.

    (W,) the statuses with the least sum of penalties and prices on the way. Weights rise by `emphasis`.
    """
    response, angle, closed, price = work.response, work.angle, work.closed.copy(), work.price.copy()
    count, spare, has_box = len(closed), work.spare_actions, len(work.angle) > len(work.closed)
    middle, room = work.angle_range.mean(axis=0), np.diff(work.angle_range, axis=0)[0] / 2
    weight, box_weight, conducts = work.penalty.copy(), work.box_penalty, 1.0 * closed
    self_response, reactance = response.diagonal(), np.where(closed, -1.0, 1.0) / work.susceptance
    smallest, barred_until = ISLANDING * np.abs(reactance), np.where(np.isinf(price), np.inf, 0.0)
    tenures, judged = 2 + random.integers(_TENURE, size=steps), np.arange(min(_JUDGED, count))
    best, least, paid, beyond, high, low = work.closed, np.inf, 0.0, 0.0, 0, 0
    for step in range(steps + 1):
        off = angle[:count] - middle
        excess = (np.abs(off) - room) * conducts
        over = (excess > _PASSED).nonzero()[0]
        if has_box:
            high, low = count + int(angle[count:].argmax()), count + int(angle[count:].argmin())
            beyond = max(angle[high] - angle[low] - work.spread - _PASSED, 0.0)
        excess = excess[over]
        if (total := work.penalty[over] @ excess + work.box_penalty * beyond + paid) < least and spare >= 0:
            best, least = closed.copy(), total
        if step == steps or not (len(over) or beyond or spare < 0):
            break
        divisor = self_response + reactance
        barred = (np.abs(divisor) < smallest) | (barred_until > step)
        if spare < 0:  # an exchange takes the new action first
            barred |= price > 0
        divisor[barred] = np.inf
        transaction, cost = angle[:count] / divisor, price.copy()
        cost[barred] = np.inf

        after = np.abs(off[over, None] - response[over, :count] * transaction) - room[over, None]
        after[np.arange(len(over)), over] = 0.0
        relief = weight[over] @ (excess[:, None] - np.maximum(after, 0.0))
        if beyond:
            relief += box_weight * np.minimum((response[:, high] - response[:, low]) * transaction, beyond)
        flips = (cost - relief).argpartition(_JUDGED)[:_JUDGED] if count > _JUDGED else judged

        angles = response[flips]
        angles *= -transaction[flips, None]
        angles += angle
        after = angles[:, :count] - middle
        np.abs(after, out=after)
        after -= room
        np.maximum(after, 0.0, out=after)
        change = after @ (weight * conducts) + cost[flips] - (weight[over] @ excess + box_weight * beyond)
        change += after[judged, flips] * (weight * (1 - 2 * conducts))[flips]
        if has_box:
            nodes = angles[:, count:]
            change += box_weight * np.maximum(nodes.max(axis=1) - nodes.min(axis=1) - work.spread, 0.0)
        if change[place := change.argmin()] >= 0 and spare >= 0:
            # The least factor on the weights at which a flip pays.
            factor = 1 + change / np.maximum(relief[flips], 1e-12)
            raised = emphasis
            if factor.min() < _MOST_RAISED:
                place = factor.argmin()
                raised = factor[place] * emphasis**0.3
            weight[over] *= raised
            box_weight *= raised if beyond else 1.0
        if change[place] == np.inf:
            continue
        flip = flips[place]
        angle, row = angles[place], response[flip].copy()
        dger(-1 / divisor[flip], row, row[:count], a=response.T, overwrite_a=True)
        paid, spare = paid + price[flip], spare - (1 if price[flip] > 0 else -1)
        closed[flip], conducts[flip] = not closed[flip], 1 - conducts[flip]
        reactance[flip] = -reactance[flip]
        price[flip] = -price[flip]
        barred_until[flip] = step + tenures[step]
    return best


def suits_continuation(problem: Problem) -> bool:
    return (
        len(problem.dispatch.flow) == 1
        and problem.dispatch.flow.size <= _MOST_BRANCHES
        and problem.suits_ptdf
        and problem.contingencies is None
        and not (problem.limits.priced or problem.rules.exact_budget)
    )


def _draw(random: np.random.Generator, between: tuple[float, float]) -> float:
    return float(np.exp(random.uniform(*np.log(between))))


@dataclass(eq=False)
class _State:
    statuses: Flags
    penalty: Floats  # (K,) per MW
    box_penalty: float  # per mrad
    size: int  # of the working set
    free: Flags  # (K,) may be flipped


class Continuation:
    def __init__(self, problem: Problem, opf: DcOpf, integers: Floats | None) -> None:
        self.problem, self._integers, self._soft, grid = problem, integers, SoftOpf(problem), problem.grid
        self._soft.carry_on(opf.networks)
        self._free = problem.rules.free[0] & grid.present[0] & ~grid.is_coupler
        far = _FAR * np.abs(grid.scaled_susceptance)
        flow_range = np.clip(problem.limits.flow[:, 0], -far, far)
        self._middle, self._room = flow_range.mean(axis=0), np.diff(flow_range, axis=0)[0] / 2 + 1e-9
        self._angle_range = np.sort(flow_range / grid.scaled_susceptance, axis=0)
        lower, upper = problem.dispatch.bounds(problem.dispatch.angle)
        self._spread = float(upper.max() - lower.min()) if problem.limits.angle_box else np.inf
        self._often_full, self._transport = np.zeros(len(far)), Transport(problem)
        # A lower penalty would buy overloads that no topology can remove.
        self._least_penalty = self._transport.least_prices

    def statuses(
        self, at: Optimum, first: Flags | None, price: float, random: np.random.Generator, clock: Clock
    ) -> Iterator[Flags]:
        """Those of each round, which may be infeasible. Each action has to be worth about its `price`."""
        state = self._start(at, random)
        if first is not None:
            state.statuses = first
            yield first
        elif (pair := self._transport.exchange(at, self._free, random)) is not None:
            trial = state.statuses.copy()
            trial[0, pair] = True, False
            if self.problem.connectivity.holds_together(trial):
                # Both are held, as the first rounds would undo them.
                state.statuses, state.free[list(pair)] = trial, False
                yield trial
        growth, emphasis, factor = (_draw(random, span) for span in (_GROWTH, _EMPHASIS, _PRICE_FACTOR))
        self._soft.start_at(at)
        for _ in range(_MOST_ROUNDS):
            if (near := self._dispatch(state, clock)) is None:
                return
            loading = np.abs(near.flow - self._middle) / self._room * near.factors.closed
            beyond_box = np.ptp(near.angle) > self._spread + 1e-7
            if loading.max() <= _OVERLOADED and not beyond_box:
                return
            self._often_full = _MEMORY * self._often_full + (loading > _FULL)
            branches, trial = self._working_set(near, loading, state.size, random), state.statuses.copy()
            trial[0, branches] = unload(
                self._posed(near, state, branches, price * factor), _STEPS, emphasis, random
            )
            clock.count(_STEPS / _STEPS_PER_WORK)
            if (trial != state.statuses).any() and self.problem.connectivity.holds_together(trial):
                state.statuses = trial
                yield trial
            state.penalty[loading > _OVERLOADED] *= growth
            state.box_penalty *= growth if beyond_box else 1.0

    def _dispatch(self, state: _State, clock: Clock) -> SoftOptimum | None:
        with contextlib.suppress(SingularNetworkError):
            if not clock.expired:
                return self._soft.softly(
                    state.statuses, state.penalty, state.box_penalty, self._integers, clock
                )
        return None

    def _start(self, at: Optimum, random: np.random.Generator) -> _State:
        """Penalties far below the flowgate prices, everywhere or around one bottleneck."""
        problem, grid, graph = self.problem, self.problem.grid, self.problem.connectivity.graph
        dual = np.abs(pick(at.reduced_costs, problem.dispatch.flow[0], 0.0))
        priced = dual > 1e-8 * problem.dispatch.program.typical_cost
        usual = there = np.median(dual[priced]) if priced.any() else problem.dispatch.program.typical_cost
        level, size, eased = _draw(random, _FIRST_PENALTY), _WORKING_SET, np.ones(len(dual), dtype=bool)
        rent = np.sqrt(np.abs(dual - self._least_penalty) * np.abs(at.flow[0])) * graph.meshed * priced
        if at.topology and rent.any() and random.random() < _LOCAL:
            centre = random.choice(len(rent), p=rent / rent.sum())
            hops = graph.hops_from(np.array([grid.from_node[centre], grid.to_node[centre]]))
            level, size, there = _draw(random, _FIRST_LOCAL_PENALTY), _LOCAL_WORKING_SET, dual[centre]
            eased = hops <= random.integers(_MOST_HOPS + 1)
        low = level * np.where(priced, dual, there) * random.lognormal(0.0, 0.5, len(dual))
        # Just above its price, a limit holds.
        penalty = np.where(eased, low, np.where(priced, 1.05 * dual, usual))
        statuses = at.statuses.copy()
        if random.random() < _UNDOING:
            statuses[0, eased & self._free & grid.closed & (random.random(len(dual)) < random.random())] = (
                True
            )
        penalty = np.maximum(penalty, 1.1 * self._least_penalty)
        return _State(statuses, penalty, level * usual, size, self._free.copy())

    def _working_set(
        self, near: SoftOptimum, loading: Floats, size: int, random: np.random.Generator
    ) -> Ints:
        """The most loaded branches, those switched, and those whose flips sway the priced limits most."""
        grid, factors, meshed = self.problem.grid, near.factors, self.problem.connectivity.graph.meshed
        if len(loading) <= size:
            return np.flatnonzero(grid.present[0])
        rent = np.abs(near.dual) * np.where(loading > _OVERLOADED, 1.0, 0.1) * meshed
        swayed = np.argsort(-rent)[: min(_SWAYED, np.count_nonzero(rent))]
        sway = rent[swayed] @ np.abs(factors.across(factors.ptdf(swayed)))
        if near.angle_dual.any():
            sway += np.abs(factors.across(factors.angles(MILLIRAD * near.angle_dual[None])[0]))
        sway *= np.abs(near.flow) * self._free * random.lognormal(0.0, 0.7, len(sway))
        sway[self._free & (factors.closed != grid.closed)] = np.finfo(float).max
        sway[np.argpartition(-(loading + self._often_full) * meshed, size // 3)[: size // 3]] = np.inf
        branches = np.argpartition(-sway, size)[:size]
        return branches[grid.present[0, branches]]

    def _posed(self, near: SoftOptimum, state: _State, branches: Ints, price: float) -> WorkingSet:
        grid, base, budget = self.problem.grid, near.factors.base, self.problem.rules.budget
        susceptance, closed = grid.scaled_susceptance[branches], state.statuses[0, branches]
        nodes, acted = np.zeros(0, dtype=int), state.statuses[0] != grid.closed
        if self.problem.limits.angle_box:
            order = np.argsort(near.angle)
            nodes = np.union1d(order[:_WATCHED_NODES], order[-_WATCHED_NODES:])
        unknowns = np.concatenate([base.starts[branches], nodes, base.ends[branches]])
        response = near.factors.transfers_at(branches, unknowns)
        response[:, : len(branches)] -= response[:, -len(branches) :]
        across = near.angle[grid.from_node[branches]] - near.angle[grid.to_node[branches]]
        across = np.where(closed, near.flow[branches] / susceptance, across - grid.shift[0, branches])
        return WorkingSet(
            response=np.ascontiguousarray(response[:, : -len(branches)]),
            angle=np.append(across, near.angle[nodes]),
            susceptance=susceptance,
            closed=closed,
            angle_range=self._angle_range[:, branches],
            penalty=state.penalty[branches] * np.abs(susceptance),
            price=np.where(state.free[branches], np.where(acted[branches], -price, price), np.inf),
            spare_actions=np.inf if budget is None else budget - int(acted.sum()),
            spread=self._spread,
            box_penalty=state.box_penalty * MILLIRAD,
        )
