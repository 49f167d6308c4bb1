"""The least redispatch that clears what switching leaves. With g the MW on a branch per MW of each unit,

    minimise  price_up' up + price_down' down + penalty * sum of s
    where     |flow + g (up - down)| <= limit + s

and each island stays balanced. The LP has only the limits that are nearly met. In AC it is solved again from
the flows of each answer, until the power flow confirms one. Where an overload s is left, the duals say which
actions would move it to where the units can reach it.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import islice
from typing import NamedTuple

import numpy as np
from scipy.optimize import linprog

from pp_switching.contingency.catalogue import Step
from pp_switching.contingency.curative import Remedy, Search
from pp_switching.contingency.losses import row_of
from pp_switching.contingency.states import Goal, State
from pp_switching.core.grid import Element, Floats, Ints
from pp_switching.core.schedule import Schedule
from pp_switching.network.balancing import able_to_balance

_STARTS, _ROUNDS = 3, 10
_BEAM, _CANDIDATES = 2, 8
_PENALTY = 1e4  # times the highest price
_REWARDED, _ELSEWHERE = 0.8, 0.02  # see `_guided`
_NEAR = 0.97  # of its limit, from which a branch has a row
_IDLE = 1e-7  # MW


@dataclass(frozen=True, eq=False)
class Movable:
    """The U generators that may be redispatched, in one snapshot."""

    elements: list[Element]
    port: Ints
    power_range: Floats  # (2, U) MW
    set_point: Floats  # MW, before a distributed slack has moved them
    price: Floats  # (2, U) up and down; NaN where one may not move that way

    @classmethod
    def of(cls, schedule: Schedule, snapshot: int, price: Floats, balanced: Floats) -> "Movable":
        """`price` is (2, S, U), and `balanced` has the (S, U) set-points with what the slacks add."""
        power = schedule.injection(np.nan_to_num(schedule.set_point) if schedule.distributed else balanced)
        power, gain = (array[snapshot, schedule.first_port] for array in (power, schedule.gain))
        ends = schedule.power_range[:, snapshot]
        is_generator = able_to_balance(schedule) | np.isfinite(ends).any(axis=0)
        is_off = (power == 0) & (ends[0] > 0)
        units = np.flatnonzero(
            is_generator & ~is_off & (gain > 0) & ~np.isnan(price[:, snapshot]).all(axis=0)
        )
        elements, price = [schedule.elements[unit] for unit in units], price[:, snapshot, units] / gain[units]
        return cls(elements, schedule.first_port[units], ends[:, units], power[units], price)


class _Answer(NamedTuple):
    change: Floats  # (P,) MW
    cost: float
    shortfall: float  # the overload that is left
    duals: Floats  # (K,) as shares of the penalty


def with_redispatch(search: Search, units: Movable, max_actions: int) -> list[Remedy]:
    """Without switching, and after the most promising actions where those save some."""
    tried = [one for one in search.tried.values() if one and one.steps and one.flow.size is not None]
    tried.sort(key=lambda remedy: (not remedy.harmless, remedy.overload))
    found: list[Remedy] = []

    def offer(start: Remedy) -> None:
        fewer = [one.cost for one in found if set(one.steps) <= set(start.steps)]
        remedy = _cleared(search, start, units)
        if remedy is not None and all(remedy.cost < cost - 1e-9 * abs(cost) for cost in fewer):
            found.extend(filter(None, [search.ordered(remedy)]))

    for start in [search.unaided, *tried[: _STARTS + search.width // 16]]:
        offer(start)
    for start in () if found else _guided(search, units, max_actions):
        offer(start)
        if len(found) >= _STARTS:
            break
    return found


def _guided(search: Search, units: Movable, max_actions: int) -> Iterator[Remedy]:
    """Combinations after which the LP leaves no overload. It adds one action at a time.

    Actions are ranked at the LP's dispatch, with its duals as weights. Those reward a fall to `_REWARDED`
    times the limit, and any other limit has the weight `_ELSEWHERE`.
    """
    catalogue, seen = search.start.catalogue, set[frozenset[Step]]()
    first = _solved(search, search.unaided, units)
    beam = [] if first is None else [(first, search.unaided)]
    for _ in range(max_actions):
        children = []
        for answer, parent in beam:
            limit, _, rating = search.goal(parent.flow)
            goal = Goal(
                np.where(answer.duals > 0, _REWARDED * limit, limit), answer.duals + _ELSEWHERE, rating
            )
            room = np.full(len(catalogue.places) + len(catalogue.shift_range), 2)
            ranked = parent.flow.state.redispatched(answer.change).ranked(goal, np.inf, room)
            for candidate in islice(ranked, _CANDIDATES):
                room[candidate.place] -= 1
                if frozenset(steps := (*parent.steps, candidate.step)) not in seen and search.terms.permits(
                    steps
                ):
                    seen.add(frozenset(steps))
                    child = search.outcome(steps)
                    if child and (better := _solved(search, child, units)):
                        children.append((better, child))
        children.sort(key=lambda pair: (pair[0].shortfall, pair[0].cost))
        yield from (child for answer, child in children[: 2 * _STARTS] if not answer.shortfall)
        beam = children[:_BEAM]


def _cleared(search: Search, start: Remedy, units: Movable) -> Remedy | None:
    remedy: Remedy | None = start
    for _ in range(_ROUNDS):
        answer = remedy and _solved(search, remedy, units)
        if not answer or answer.shortfall or not answer.change.any():
            break
        remedy = search.outcome(start.steps, answer.change)
        if remedy and remedy.cleared and not remedy.tight:
            return replace(remedy, cost=answer.cost) if remedy.harmless else None
    return None


def _room(state: State, units: Movable) -> Floats:
    """(2, U) MW up and down."""
    power = np.array([state.injection[units.port], units.set_point])
    room = units.power_range[1] - power.max(axis=0), power.min(axis=0) - units.power_range[0]
    lost = [] if state.loss is None else row_of(state.loss[0].ports, state.loss[1])
    return np.where(np.isnan(units.price) | np.isin(units.port, lost), 0.0, np.maximum(room, 0.0))


def _solved(search: Search, at: Remedy, units: Movable) -> _Answer | None:
    """The LP, linearised at the flows of that remedy."""
    if at.flow.size is None or not len(units.port):
        return None
    state, linear = at.flow.state, search.start.catalogue.linear
    limit = search.terms.limit if search.is_exact else search.goal(at.flow).limit
    limit = np.sqrt(np.maximum(limit**2 - state.flow.imag**2, 0.0))
    unmoved = (state if at.redispatch is None else state.redispatched(-at.redispatch)).flow.real
    room, price = _room(search.unaided.flow.state, units).ravel(), np.nan_to_num(units.price).ravel()
    island, penalty = linear.island[linear.port_node[units.port]], _PENALTY * (np.abs(price).max() or 1.0)
    balance = 1.0 * (np.unique(island)[:, None] == island)
    flow, watched, change = state.flow.real, np.zeros(0, dtype=int), np.zeros(len(linear.port_node))
    for _ in range(_ROUNDS):
        watched = np.union1d(watched, np.flatnonzero(np.abs(flow) > _NEAR * limit))
        by_unit, passed = state.per_port(watched)[:, units.port], -np.eye(len(watched))
        answer = linprog(
            np.append(price, np.full(len(watched), penalty)),
            A_ub=np.block([[by_unit, -by_unit, passed], [-by_unit, by_unit, passed]]),
            b_ub=np.append((limit - unmoved)[watched], (limit + unmoved)[watched]),
            A_eq=np.hstack([balance, -balance, np.zeros((len(balance), len(watched)))]),
            b_eq=np.zeros(len(balance)),
            bounds=np.column_stack(
                [np.zeros(len(room) + len(watched)), np.append(room, np.full(len(watched), np.inf))]
            ),
            options={"presolve": False},
        )
        if not answer.success:
            return None
        moved, left = np.split(np.where(answer.x > _IDLE, answer.x, 0.0), [len(room)])
        change[units.port] = np.subtract(*moved.reshape(2, -1))
        flow = state.redispatched(change - (0.0 if at.redispatch is None else at.redispatch)).flow.real
        if not np.delete(np.abs(flow) > limit + _IDLE, watched).any():
            break
    duals = np.zeros(len(limit))
    duals[watched] = -answer.ineqlin.marginals.reshape(2, -1).sum(axis=0) / penalty
    return _Answer(change, float(price @ moved), float(left.sum()), duals)
