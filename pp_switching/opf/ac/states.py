"""A snapshot of one topology at a fixed dispatch: its AC power flow, and those of the outages so far.

overload[k] = max(0, loading[k] - rating[k], worst loading after an outage[k] - emergency rating[k])
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.optimize import linprog

from pp_switching.contingency.ac import NEWLY_PASSED, AcScan, Extremes, voltage_limits, voltage_violations
from pp_switching.contingency.ratings import WITHIN
from pp_switching.core.grid import Complexes, Flags, Floats, Ints
from pp_switching.core.limits import NO_OUTAGE
from pp_switching.formulation.problem import Problem
from pp_switching.formulation.program import pick
from pp_switching.opf.ac.optimum import AcSnapshot
from pp_switching.opf.ac.outages import Scan

_SUSPECTS = 12  # contingencies for each reason
_VOLTAGE_ROOM = 0.002  # per unit, added to what a node has left, as 1 MVA is to a branch's
_KEPT = 1e-6  # MW or rad, by which a constraint may be passed
_ROUNDS = 15
_DIFFERENCE, _SETTLED = 1e-2, 1e-4  # degrees
_IDLE, _HARD = 1e-4, 100.0  # the prices of a degree and of a MVA beyond a hard rating, beside 1 for any other
_NEAR = 0.9  # of its rating, from which a loading is in the LP


class Loadings(NamedTuple):
    """A row for each branch with all in, and then for each of the `Extremes`."""

    contingency: Ints
    branch: Ints
    flow: Floats
    rating: Floats
    hard: Flags

    @property
    def excess(self) -> Floats:
        return np.abs(self.flow) - self.rating

    def worst(self, rows: Ints) -> Ints:
        """Of these rows, each branch's with the most excess."""
        rows = rows[np.argsort(-self.excess[rows], kind="stable")]
        return rows[np.unique(self.branch[rows], return_index=True)[1]]


@dataclass(frozen=True, eq=False)
class State:
    """`problem` has the splits and taps of the topology. `shift` is the (K,) degrees that shifters add."""

    problem: Problem
    snapshot: int
    scan: AcScan
    shift: Floats
    after: Extremes

    @property
    def waiting(self) -> Ints:
        """The contingencies that can happen in this topology, and have not been taken."""
        if (contingencies := self.problem.contingencies) is None:
            return np.zeros(0, dtype=int)
        waits = np.append(self.scan.before.grid.closed, True)[contingencies.branch[:-1]]
        waits[self.after.checked] = waits[self.after.diverged] = False
        return np.flatnonzero(waits)

    def with_outages(self, more: Sequence[Extremes]) -> "State":
        return replace(self, after=Extremes.joined([self.after, *more]))

    @cached_property
    def loadings(self) -> Loadings:
        flow, limits = self.scan.before.flow, self.problem.limits
        contingency = np.append(np.full(len(flow), NO_OUTAGE), self.after.contingency)
        branch, flow = np.append(np.arange(len(flow)), self.after.branch), np.append(flow, self.after.flow)
        at = np.full(len(branch), self.snapshot), branch, contingency
        rating, hard, size = limits.rating(*at), limits.is_hard(*at), np.abs(flow)
        rating = np.where(hard & (size <= rating + WITHIN), np.maximum(rating, size), rating)
        return Loadings(contingency, branch, flow, rating, hard)

    @cached_property
    def overload(self) -> Floats:
        """(K,) MVA"""
        overload = np.zeros(len(self.shift))
        np.maximum.at(overload, self.loadings.branch, self.loadings.excess)
        return overload

    @property
    def price(self) -> Floats:
        """(K,) of a MVA of overload."""
        return self.problem.excess_price[0, self.snapshot]

    @cached_property
    def binding(self) -> Ints:
        """The rows of the `loadings` that the cost comes from."""
        loadings = self.loadings
        if not self.problem.limits.by_margin:
            return loadings.worst(np.flatnonzero(loadings.excess > 0))
        rows = np.flatnonzero(~loadings.hard & (self.price[loadings.branch] > 0))
        return rows[np.argsort(-loadings.excess[rows], kind="stable")[:1]]

    @property
    def excess(self) -> Floats:
        """(K,) by which each branch may pass its priced ratings, at no further cost."""
        if not self.problem.limits.by_margin:
            return self.overload
        return np.full(len(self.shift), self.loadings.excess[self.binding].sum())

    @property
    def cost(self) -> float:
        return float(self.price[self.loadings.branch[self.binding]] @ self.loadings.excess[self.binding])

    @cached_property
    def _voltage_limits(self) -> Floats:
        return voltage_limits(self.problem.grid, self.scan.before.grid.ac, self.snapshot)

    def _violated(self, *tolerance: float) -> Flags:
        blocks, limits = [self.scan.before.magnitude[None], self.after.voltage], self._voltage_limits
        return np.array([voltage_violations(states, limits, *tolerance) for states in (blocks[:1], blocks)])

    @cached_property
    def violated(self) -> Flags:
        """(2, 2, N) the voltage limits that are passed with all in, and also after any outage."""
        return self._violated()

    def new_faults(self, known: Sequence["State"]) -> tuple[Ints, Flags]:
        """The contingencies that diverge, and what is `violated`, here but in none of the `known` states."""
        diverged, violated = self.after.diverged, np.zeros_like(self.violated)
        for state in known:
            diverged = np.setdiff1d(diverged, state.after.diverged)
            np.logical_or.at(violated.T, state.problem.grid.origin, state.violated.T)
        return diverged, self._violated(NEWLY_PASSED) & ~violated[..., self.problem.grid.origin]

    def harm(self, known: Sequence["State"]) -> Ints:
        """Contingencies, or `NO_OUTAGE`, that pass a hard rating or, given any `known`, are new faults."""
        loadings = self.loadings
        found = [loadings.contingency[loadings.worst(np.flatnonzero(loadings.hard & (loadings.excess > 0)))]]
        if known:
            diverged, (intact, after) = self.new_faults(known)
            found += [diverged, self.after.cause[after], np.full(int(intact.any()), NO_OUTAGE)]
        return np.unique(np.concatenate(found))

    def suspects(self, unswitched: "State") -> Ints:
        """The contingencies that are likeliest to do harm, by how the actions have changed the grid."""
        flow, before, worst = self.scan.before, unswitched.scan.before, unswitched.worst_outages
        assert self.problem.contingencies is not None
        moved, origin = np.abs(flow.power[0] - before.power[0]), self.problem.grid.origin
        room = np.where(unswitched.overload > 0, np.inf, worst.rating - np.abs(worst.worst))
        by_branch = worst.cause[_largest(moved / (room + 1.0))]
        sign = np.array([[-1.0], [1.0]])
        room = sign * (unswitched._voltage_limits - unswitched.after.voltage)
        room = np.where(unswitched.violated[1], np.inf, room + _VOLTAGE_ROOM)[:, origin]
        risk = np.nan_to_num(sign * (flow.magnitude - before.magnitude[origin]) / room)
        by_node = unswitched.after.cause[:, origin].ravel()[_largest(risk.ravel())]
        by_loss = _largest(self.problem.contingencies.by_snapshot[self.snapshot].branches @ moved)
        return np.column_stack([np.resize(one, _SUSPECTS) for one in (by_loss, by_branch, by_node)]).ravel()

    @cached_property
    def worst_outages(self) -> Scan:
        loadings, count = self.loadings, len(self.shift)
        rows = loadings.worst(np.arange(count, len(loadings.flow)))
        worst, cause = np.zeros(count), np.full(count, NO_OUTAGE)
        rating, at = self.problem.limits.emergency[self.snapshot].copy(), loadings.branch[rows]
        worst[at] = loadings.flow[rows]
        rating[at] = loadings.rating[rows]
        cause[at] = loadings.contingency[rows]
        listed, checked = len(self.scan.listed), self.after.checked
        cause[cause >= listed] -= listed  # after curative actions
        return Scan(checked[checked < listed].tolist(), self.after.diverged.tolist(), worst, rating, cause)

    @cached_property
    def angle(self) -> Floats:
        """(N,) each island's in the middle of the box, or else with its reference angle."""
        dispatch, connectivity = self.problem.dispatch, self.problem.connectivity
        angle, island = self.scan.before.state[:, 0], connectivity.islands[connectivity.period[self.snapshot]]
        least, most = dispatch.bounds(dispatch.angle[self.snapshot])
        offsets = np.tile([[-np.inf], [np.inf]], island.max() + 1)
        np.maximum.at(offsets[0], island, least - angle)
        np.minimum.at(offsets[1], island, most - angle)
        return angle + np.where(np.isfinite(offsets), offsets, 0.0).mean(axis=0)[island]

    @cached_property
    def _active(self) -> Floats:
        """(P,) MW, as `Schedule.injection` has them."""
        return (self.scan.before.port_power - self.scan.before.grid.port_admittance).real

    @cached_property
    def _values(self) -> tuple[Ints, Floats]:
        """This snapshot's columns of the dispatch program, and the values of all."""
        dispatch, at, power = self.problem.dispatch, self.snapshot, self.scan.before.power
        program, schedule = dispatch.program, self.scan.before.grid.ac.schedule
        values = np.append(np.where(program.lower == program.upper, program.lower, 0.0), 0.0)
        first, second = dispatch.port_columns[:, at, schedule.first_port]
        p = schedule.of_snapshot(at).p_of(self._active[None, schedule.first_port])[0]
        parts = [
            (first, np.where(second >= 0, np.maximum(p, 0.0), p)),
            (second, np.where(first >= 0, np.maximum(-p, 0.0), -p)),
            (dispatch.shift[at], self.shift),
            (dispatch.flow[at], (power[0] - power[1]).real / 2 * self.scan.before.grid.closed),
            (dispatch.angle[at], self.angle),
            (dispatch.overload[at], np.maximum(self.excess, dispatch.bounds(dispatch.overload[at])[0])),
        ]
        columns, given = map(np.concatenate, zip(*parts, strict=True))
        values[columns] = given
        return columns[columns >= 0], values[:-1]

    def keeps_constraints(self, rows: Ints) -> bool:
        """The limits on angles, and the user's bounds and these `rows` of the dispatch program."""
        dispatch, limits, grid = self.problem.dispatch, self.problem.limits, self.scan.before.grid
        program, values, at = dispatch.program, self._values[1], self.snapshot
        columns = np.concatenate([dispatch.flow[at], dispatch.angle[at], dispatch.overload[at]])
        across, is_open = grid.graph.incidence @ self.angle, grid.energised & ~grid.closed
        checks = [
            (across[grid.closed], *limits.closed_angle[:, grid.closed]),
            ((across - grid.shift)[is_open], -limits.open_angle, limits.open_angle),
            (pick(values, columns, 0.0), *dispatch.bounds(columns)),
        ]
        if len(rows):
            decisions = self.problem.rules.decisions
            values = values.copy()
            values[decisions.columns] = decisions.values(np.broadcast_to(grid.closed, decisions.status.shape))
            checks.append((program.matrix[rows] @ values, program.row_lower[rows], program.row_upper[rows]))
        return all(((least - _KEPT <= one) & (one <= most + _KEPT)).all() for one, least, most in checks)

    def solution(self) -> AcSnapshot:
        """Without prices."""
        flow, (columns, values), count = self.scan.before, self._values, len(self.angle)
        return AcSnapshot(
            ac_grid=flow.grid,
            cost=self.cost,
            columns=columns,
            values=values,
            reduced_costs=np.zeros(len(columns)),
            angle=self.angle,
            size=flow.state[:, 1],
            reactive=flow.port_power.imag,
            price=np.zeros(count, dtype=complex),
            end_price=np.zeros_like(flow.power),
            rows=np.zeros(0, dtype=int),
            row_duals=np.zeros(0),
            monitored=np.zeros((0, 3), dtype=int),
            rating_prices=np.zeros(0),
            lacking=np.zeros(count, dtype=complex),
            scan=self.worst_outages,
            shared=self._active - self.problem.dispatch.port_injection(values)[self.snapshot],
        )

    def priced(self) -> AcSnapshot:
        """``price = -sum of weight * d loading / d injection`` over each overloaded branch's worst limit."""
        loadings, before = self.loadings, self.scan.before
        rows = self.binding
        monitored = np.column_stack([0 * rows, loadings.branch[rows], loadings.contingency[rows]])
        price: Complexes = np.zeros(len(self.angle), dtype=complex)
        direct = np.zeros_like(before.power)
        for number in np.unique(monitored[:, 2]).tolist():
            if (flow := before if number == NO_OUTAGE else self.scan.after(number)) is None:
                continue
            branches = monitored[here := monitored[:, 2] == number, 1]
            monitored[here, 0] = sides = flow.loading[:, branches].argmax(axis=0)
            weight = self.price[branches] * flow.loading[sides, branches]
            by_power = weight / np.conj(flow.power[sides, branches])
            size = np.abs(flow.voltage)[flow.grid.ends[sides, branches]]
            slopes = [by_power.real, by_power.imag, -weight / size * flow.grid.ac.limits_current[branches]]
            by_mw, by_mvar, _ = np.einsum("qr,rqim->im", slopes, flow.responses(sides, branches))
            price -= (by_mw + 1j * by_mvar)[flow.grid.joint[: len(price)]]
            direct[sides, branches] += by_power * (number == NO_OUTAGE)
        return replace(
            self.solution(),
            price=price,
            end_price=price[[before.grid.graph.from_node, before.grid.graph.to_node]] + direct,
            monitored=monitored,
            rating_prices=self.price[monitored[:, 1]],
        )


def _largest(values: Floats) -> Ints:
    return np.argsort(-values, kind="stable")[:_SUSPECTS]


def best_shifts(
    start: State,
    bounds: Floats,
    shifted: Callable[[Floats, bool], State | None],
    is_allowed: Callable[[State], bool],
) -> State:
    """The continuous phase shifts that leave the least overload at a fixed dispatch, by one LP after another.

        minimise price' overload + IDLE * sum |shift + step|
        with     |flow + slopes step| <= rating + overload

    The slopes are finite differences of the AC power flows. A step that gains nothing shortens the next.

    The best state that is allowed, or else `start`. `bounds` are (2, K) degrees.

    `shifted` gives the state at other shifts: with all outages if asked, or else with none taken yet.
    """
    free, radius = np.flatnonzero(bounds[0] < bounds[1]), float(np.ptp(bounds, axis=0).max())
    at, best, limits = start, start if is_allowed(start) else None, _near(start)
    for _ in range(_ROUNDS):
        steps = _DIFFERENCE * (np.arange(len(at.shift)) == free[:, None])
        flow, *beside = (_flows(one, limits) for one in [at, *(shifted(at.shift + h, False) for h in steps)])
        room = np.clip(bounds - at.shift, -radius, radius)[:, free]
        step = _step(at, limits, flow, (np.transpose(beside) - flow[:, None]) / _DIFFERENCE, free, room)
        if (length := np.abs(step).max()) < _SETTLED:
            break
        if (trial := shifted(at.shift + step, True)) is None:
            radius = length / 2
            continue
        limits, allowed = np.unique(np.vstack([limits, _near(trial)]), axis=0), is_allowed(trial)
        if allowed and (best is None or _merit(trial) < _merit(best)):
            best = trial
        is_mendable = allowed or (trial.loadings.excess[trial.loadings.hard] > 0).any()
        at, radius = (trial, radius) if is_mendable and _merit(trial) < _merit(at) else (at, length / 2)
    return best or start


def _near(state: State) -> Ints:
    """Rows of a contingency and a branch."""
    loadings = state.loadings
    return np.column_stack(loadings[:2])[np.abs(loadings.flow) > _NEAR * loadings.rating]


def _merit(state: State) -> float:
    hard = np.maximum(state.loadings.excess[state.loadings.hard], 0.0)
    return float(state.overload.sum() + _HARD * hard.sum() + _IDLE * np.abs(state.shift).sum())


def _flows(state: State | None, limits: Ints) -> Floats:
    """NaN without convergence."""
    flows = np.full(len(limits), np.nan)
    for number in np.unique(limits[:, 0]).tolist():
        if state and (flow := state.scan.before if number == NO_OUTAGE else state.scan.after(number)):
            flows[limits[:, 0] == number] = flow.flow[limits[limits[:, 0] == number, 1]]
    return flows


def _step(state: State, limits: Ints, flow: Floats, slopes: Floats, free: Ints, room: Floats) -> Floats:
    """(K,) The columns are the steps, the sizes of the shifts, and the overloads, priced and hard."""
    known, count = np.isfinite(slopes).all(axis=1), len(state.shift)
    (contingency, branch), flow, slopes = limits[known].T, flow[known], slopes[known]
    at = np.full(len(branch), state.snapshot), branch, contingency
    rating, hard = state.problem.limits.rating(*at), state.problem.limits.is_hard(*at)
    overload, one = -sparse.eye_array(2 * count, format="csr")[branch + count * hard], np.eye(len(free))
    rows = [[sign * slopes, None, overload] for sign in (1, -1)] + [
        [sign * one, -one, None] for sign in (1, -1)
    ]
    solved = linprog(
        np.repeat([0.0, _IDLE, 1.0, _HARD], [len(free), len(free), count, count]),
        sparse.block_array(rows),
        np.concatenate([rating - flow, rating + flow, -state.shift[free], state.shift[free]]),
        bounds=[*room.T, *[(0, None)] * (len(free) + 2 * count)],
    )
    step = np.zeros(count)
    step[free] = solved.x[: len(free)] if solved.success else 0.0
    return step
