"""The least redispatch that clears what switching leaves. With g the MW on a branch per MW of each unit,

    minimise  price_up' up + price_down' down        where  |flow + g (up - down)| <= limit

and each island stays balanced. The LP has only the limits that are nearly met. It is solved again from the
flows of each answer, until the power flow confirms one.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import linprog

from pp_switching.contingency.curative import Remedy, Search
from pp_switching.contingency.losses import row_of
from pp_switching.contingency.states import State
from pp_switching.core.grid import Element, Floats, Ints
from pp_switching.core.schedule import Schedule

_STARTS, _ROUNDS = 6, 12
_NEAR = 0.97  # of its limit, from which a branch has a row
_SAVING = 1e-3  # of the cost, for which one more action is worth taking
_SETTLED = 0.05  # of the cost, by which an answer in AC may differ from the one before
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
        is_generator = (schedule.capacity > 0) | np.isfinite(ends).any(axis=0)
        is_generator[schedule.slacks[: schedule.angle_holders]] = True
        is_off = (power == 0) & (ends[0] > 0)
        units = np.flatnonzero(
            is_generator & ~is_off & (gain > 0) & ~np.isnan(price[:, snapshot]).all(axis=0)
        )
        elements, price = [schedule.elements[unit] for unit in units], price[:, snapshot, units] / gain[units]
        return cls(elements, schedule.first_port[units], ends[:, units], power[units], price)


def with_redispatch(search: Search, units: Movable) -> list[Remedy]:
    """Without switching, and after the combinations that leave the least overload, where those save some."""
    tried = [one for one in search.tried.values() if one and one.steps and one.flow.size is not None]
    tried.sort(key=lambda remedy: (not remedy.harmless, remedy.overload))
    starts = [search.unaided, *tried[: _STARTS + search.width // 16]]
    found: list[Remedy] = []
    for start in sorted(starts, key=lambda remedy: len(remedy.steps)):
        fewer = [one.cost for one in found if set(one.steps) <= set(start.steps)]
        remedy = _cleared(search, start, units)
        if remedy is not None and all(remedy.cost < cost - _SAVING * abs(cost) for cost in fewer):
            found.extend(filter(None, [search.ordered(remedy)]))
    return found


def _room(state: State, units: Movable) -> Floats:
    """(2, U) MW up and down."""
    power = np.array([state.injection[units.port], units.set_point])
    room = units.power_range[1] - power.max(axis=0), power.min(axis=0) - units.power_range[0]
    lost = np.zeros(0, dtype=int) if state.loss is None else row_of(state.loss[0].ports, state.loss[1])
    return np.where(np.isnan(units.price) | np.isin(units.port, lost), 0.0, np.maximum(room, 0.0))


def _cleared(search: Search, start: Remedy, units: Movable) -> Remedy | None:
    state, linear = start.flow.state, search.start.catalogue.linear
    room, price = _room(state, units).ravel(), np.nan_to_num(units.price).ravel()
    island = linear.island[linear.port_node[units.port]]
    balance = 1.0 * (np.unique(island)[:, None] == island)
    watched, change = np.zeros(0, dtype=int), np.zeros(len(linear.port_node))
    remedy: Remedy | None = start
    best, earlier = None, np.inf
    for _ in range(_ROUNDS if room.any() else 0):
        if remedy is None or remedy.flow.size is None:
            break
        flow = remedy.flow.state.flow
        limit = search.terms.limit if search.is_exact else search.goal(remedy.flow).limit
        watched = np.union1d(watched, np.flatnonzero(np.abs(flow) > _NEAR * limit))
        by_unit = state.per_port(watched)[:, units.port]
        most = np.sqrt(np.maximum(limit**2 - flow.imag**2, 0.0))[watched]
        unmoved = flow.real[watched] - by_unit @ change[units.port]
        answer = linprog(
            price,
            A_ub=np.block([[by_unit, -by_unit], [-by_unit, by_unit]]),
            b_ub=np.append(most - unmoved, most + unmoved),
            A_eq=np.hstack([balance, -balance]),
            b_eq=np.zeros(len(balance)),
            bounds=np.column_stack([np.zeros_like(room), room]),
            options={"presolve": False},
        )
        if not answer.success or not (answer.x > _IDLE).any():
            break
        change[units.port] = np.subtract(*np.where(answer.x > _IDLE, answer.x, 0.0).reshape(2, -1))
        remedy = search.outcome(start.steps, change.copy())
        if remedy and remedy.cleared and not remedy.tight:
            best = replace(remedy, cost=float(answer.fun)) if remedy.harmless else best
            if search.is_exact or abs(answer.fun - earlier) <= _SETTLED * abs(answer.fun):
                break
        earlier = answer.fun
    return best
