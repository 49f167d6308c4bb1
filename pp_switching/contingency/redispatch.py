"""The least redispatch that clears what switching leaves. With g the MW on a branch per MW of each unit,

    minimise  price_up' up + price_down' down        where  |flow + g (up - down)| <= limit

and each island stays balanced. The LP has only the limits that were passed. In AC it is solved again from the
flows of each answer, until the power flow confirms one.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import linprog

from pp_switching.contingency.curative import Remedy, Search
from pp_switching.contingency.losses import row_of
from pp_switching.core.grid import Element, Floats, Ints
from pp_switching.core.schedule import Schedule
from pp_switching.network.balancing import able_to_balance

_STARTS, _ROUNDS = 4, 12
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


def with_redispatch(search: Search, units: Movable, top: int) -> list[Remedy]:
    """Without switching, and after the combinations that leave the least overload, where those save."""
    tried = [one for one in search.tried.values() if one and one.steps and one.flow.size is not None]
    tried = [one for one in tried if one.flow.voltage_excess <= search.terms.voltage_tolerance]
    tried.sort(key=lambda remedy: (not remedy.harmless, remedy.overload))
    found: list[Remedy] = []
    for start in [search.unaided, *tried[: _STARTS + top]]:
        remedy, fewer = (
            _cleared(search, start, units),
            [one for one in found if set(one.steps) <= set(start.steps)],
        )
        if remedy is not None and all(remedy.cost < one.cost - 1e-9 * abs(one.cost) for one in fewer):
            found += filter(None, [search.ordered(remedy)])
        if len(found) >= max(top, _STARTS):
            break
    return found


def _cleared(search: Search, start: Remedy, units: Movable) -> Remedy | None:
    state, moved = start.flow.state, np.zeros(len(units.port))
    linear, power = state.catalogue.linear, np.array([state.injection[units.port], units.set_point])
    room = units.power_range[1] - power.max(axis=0), power.min(axis=0) - units.power_range[0]
    most = np.where(np.isnan(units.price), 0.0, np.maximum(room, 0.0))
    if state.loss is not None:
        most[:, np.isin(units.port, row_of(state.loss[0].ports, state.loss[1]))] = 0.0
    island = linear.island[linear.port_node[units.port]]
    balance = 1.0 * (np.unique(island)[:, None] == island)
    price, bounds = np.nan_to_num(units.price).ravel(), np.column_stack([np.zeros(most.size), most.ravel()])
    remedy: Remedy | None = start
    watched = np.zeros(0, dtype=int)
    for _ in range(_ROUNDS if most.any() else 0):
        if remedy is None or remedy.flow.size is None:
            return None
        flow, limit = remedy.flow.state.flow, search.goal(remedy.flow).limit
        watched = np.union1d(watched, np.flatnonzero(np.abs(flow) > _NEAR * limit))
        flow, limit, by_unit = flow[watched], limit[watched], state.per_port(watched)[:, units.port]
        limit, unmoved = np.sqrt(np.maximum(limit**2 - flow.imag**2, 0.0)), flow.real - by_unit @ moved
        rows = np.block([[by_unit, -by_unit], [-by_unit, by_unit]])
        sides = np.append(limit - unmoved, limit + unmoved)
        answer = linprog(price, rows, sides, np.hstack([balance, -balance]), np.zeros(len(balance)), bounds)
        if not answer.success:
            return None
        moved = np.subtract(*np.where(answer.x > _IDLE, answer.x, 0.0).reshape(2, -1))
        remedy = search.outcome(start.steps, 1.0 * np.bincount(units.port, moved, len(linear.port_node)))
        if remedy is not None and remedy.cleared and remedy.harmless and not remedy.tight:
            return replace(remedy, cost=float(answer.fun))
    return None
