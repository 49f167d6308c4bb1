"""The rows of ``poly_cost`` and ``pwl_cost`` as convex cost curves of the units."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.optimize import isotonic_regression

from pp_switching.adapters.pandapower.injections import GENERATOR_TABLES, Injections
from pp_switching.adapters.pandapower.inputs import Net, finite, numbers, refuse
from pp_switching.core.grid import Element, Flags, Floats, Ints, element_id
from pp_switching.errors import InputError, warn

_COSTED_TABLES = (*GENERATOR_TABLES, "load", "storage", "dcline")
_ROUNDING = 1e-6  # relative: how far rounded breakpoints may miss each other or bend a straight line
# How far a curve may lie above its convex envelope, relative to slope times MW at the bend.
_NOTICEABLE_BEND, _LARGEST_BEND = 1e-4, 1e-2


@dataclass(frozen=True, eq=False)
class Costs:
    """Per hour: ``quadratic * p**2 + linear * p + constant + sum(slope * segment)``.

    A unit's segments add up to its `p`. The first starts at the unit's lower limit and the others at 0.
    """

    quadratic: Floats  # (U,)
    linear: Floats  # (U,)
    constant: Floats  # (U,)
    segment_unit: Ints  # (G,) a unit's segments are adjacent, cheapest first
    segment_lower: Floats  # (G,) MW
    segment_upper: Floats  # (G,) MW
    segment_slope: Floats  # (G,)

    def of(self, power: Floats, segments: Floats) -> Floats:
        """(U,) the cost of each unit."""
        piecewise = np.bincount(self.segment_unit, self.segment_slope * segments, minlength=len(power))
        return (self.quadratic * power + self.linear) * power + self.constant + piecewise


def no_costs(units: Injections) -> Costs:
    """For the objectives that replace them."""
    zeros, none = np.zeros(len(units.elements)), np.zeros(0)
    return Costs(zeros, zeros, zeros, none.astype(int), none, none, none)


def read_costs(net: Net, units: Injections, ac: bool = False) -> Costs:
    quadratic, linear, constant = np.zeros((3, len(units.elements)))
    if not len(net.poly_cost) and not len(net.pwl_cost):
        if "origin_format" in net:
            raise InputError(
                f"The net comes from a {net['origin_format']} file, which holds no costs. Choose "
                'objective="overload" to relieve overloads at its dispatch, or objective="redispatch" to '
                "move the least power. Or give the generators costs with pandapower.create_poly_cost."
            )
        saved = "only losses" if ac else "nothing"
        warn(
            f"The net has no costs, so every MW costs 1 and switching saves {saved}. "
            "Give the generators costs with pandapower.create_poly_cost."
        )
        linear[:] = np.bincount(units.port_unit, units.gain) * units.in_model
        constant[:] = np.bincount(units.port_unit, units.offset)

    polynomial = _rows_by_unit(net, "poly_cost", units, np.ones(len(net.poly_cost), dtype=bool))
    for_active_power = net.pwl_cost["power_type"].to_numpy() != "q"
    piecewise = _rows_by_unit(net, "pwl_cost", units, for_active_power)
    for unit in polynomial.keys() & piecewise.keys():
        raise InputError(
            f"{element_id(units.elements[unit])} has a poly_cost and a pwl_cost row, so its cost is unclear. "
            "Drop one of them."
        )

    costed, rows = list(polynomial), list(polynomial.values())
    used = np.isin(np.arange(len(net.poly_cost)), rows)
    # pandapower negates the whole polynomial of a consumer and evaluates it at the injection.
    sign = np.where(np.isin(units.table[costed], GENERATOR_TABLES), 1.0, -1.0)
    quadratic[costed] = sign * finite(net, "poly_cost", "cp2_eur_per_mw2", used)[rows]
    linear[costed] = finite(net, "poly_cost", "cp1_eur_per_mw", used)[rows]
    constant[costed] = sign * finite(net, "poly_cost", "cp0_eur", used)[rows]
    pinned = units.lower == units.upper
    constant[pinned] += quadratic[pinned] * units.lower[pinned] ** 2
    quadratic[pinned] = 0.0
    _refuse_concave(units, quadratic)

    segments = []
    offsets, points = numbers(net, "pwl_cost", "cp0_eur", 0.0), net.pwl_cost["points"].tolist()
    refuse(net, "pwl_cost", np.isinf(offsets), "cp0_eur is not finite. Correct it.")
    for unit, row in piecewise.items():
        name = f"{element_id(units.elements[unit])} (pwl_cost {net.pwl_cost.index[row]})"
        intercept, pieces = _pieces(name, _curve(name, points[row]), units.lower[unit], units.upper[unit])
        constant[unit] = intercept + offsets[row]
        if len(pieces) == 1:
            linear[unit] = pieces[0, 2]
        else:
            segments += [(unit, *piece) for piece in pieces]
    owner, lower, upper, slope = np.array(segments).reshape(-1, 4).T
    return Costs(quadratic, linear, constant, owner.astype(int), lower, upper, slope)


def cost_rows(
    net: Net, table: str, units: Injections, relevant: Flags
) -> tuple[dict[int, int], list[Element], list[Element]]:
    """Unit -> position of its cost row; then the units with several rows, and those that do not exist.

    The row of a unit that is not dispatched has no effect.
    """
    unit_of = {element: unit for unit, element in enumerate(units.elements) if units.in_model[unit]}
    rows: dict[int, int] = {}
    repeated, orphaned = [], []
    for row, element in enumerate(
        zip(net[table]["et"].tolist(), net[table]["element"].tolist(), strict=True)
    ):
        if not relevant[row]:
            continue
        if element in unit_of:
            if unit_of[element] in rows:
                repeated.append(element)
            rows[unit_of[element]] = row
        elif element[0] not in _COSTED_TABLES:
            choices = ", ".join(_COSTED_TABLES)
            raise InputError(
                f"{table} {net[table].index[row]}: et is {element[0]!r}, which is no table of units that can "
                f"have a cost. Set it to one of {choices}."
            )
        elif element[1] not in net[element[0]].index:
            orphaned.append(element)
    return rows, repeated, orphaned


def _rows_by_unit(net: Net, table: str, units: Injections, relevant: Flags) -> dict[int, int]:
    rows, repeated, orphaned = cost_rows(net, table, units, relevant)
    if repeated:
        warn(
            f"{element_id(repeated[0])} has several rows in net.{table}, and only the last one counts. "
            "Drop the others."
        )
    if orphaned:
        warn(f"net.{table} has a row for {element_id(orphaned[0])}, which does not exist. Drop the row.")
    return rows


def _refuse_concave(units: Injections, quadratic: Floats) -> None:
    for unit in np.flatnonzero(quadratic < 0):
        rule = "negative. Make it 0 or more"
        if units.table[unit] not in GENERATOR_TABLES:
            rule = f"positive, and pandapower negates it for a {units.table[unit]}. Make it 0 or less"
        raise InputError(f"{element_id(units.elements[unit])} has a concave cost: cp2_eur_per_mw2 is {rule}.")


def _curve(name: str, points: Any) -> Floats:
    """(segments, 3): from, to and slope."""
    try:
        curve = np.array(points, dtype=float)
    except (TypeError, ValueError):
        curve = np.zeros(0)
    if curve.ndim != 2 or curve.shape[1] != 3 or not len(curve) or not np.isfinite(curve.flat[[0]]).all():
        raise InputError(f"{name}: its points are {points!r}. Give a list of [from_mw, to_mw, slope].")
    start, end, slope = curve.T
    if not (np.isfinite(slope).all() and np.isfinite(start).all() and (end >= start).all()):
        raise InputError(
            f"{name}: a segment runs backwards or has a value that is not finite. "
            "Give each segment a finite slope, and let it run from less to more MW."
        )
    if not np.allclose(start[1:], end[:-1], rtol=_ROUNDING, atol=1e-9):
        raise InputError(
            f"{name}: a segment does not start where the one before ends. Close the gap or overlap."
        )
    return curve


def _pieces(name: str, curve: Floats, lower: float, upper: float) -> tuple[float, Floats]:
    """The curve within the limits: the intercept of its first piece, and (lower, upper, slope) rows."""
    breaks, slope = curve[1:, 0], curve[:, 2]
    # The first segment's line passes through the origin, and each later one meets the one before.
    intercept = np.r_[0.0, np.cumsum(-np.diff(slope) * breaks)]
    start, end = np.maximum(np.r_[-np.inf, breaks], lower), np.minimum(np.r_[breaks, np.inf], upper)
    inside = np.flatnonzero(end > start) if upper > lower else np.flatnonzero(end >= start)[:1]
    start, end, slope = start[inside], end[inside], slope[inside]
    constant = intercept[inside[0]]
    if (np.diff(slope) < 0).any():
        # Rounding is judged between the curve's own ends: extending it to the limits would magnify the bend.
        first = max(start[0], curve[0, 0] if curve[0, 0] < end[0] else end[0] - 1)
        last = min(end[-1], curve[-1, 1] if start[-1] < curve[-1, 1] < np.inf else start[-1] + 1)
        convex = _convex_slopes(name, curve, np.r_[first, start[1:], last], slope)
        constant, slope = constant + (slope[0] - convex[0]) * first, convex
    origin = np.r_[0.0, start[1:]]
    return constant, np.column_stack([start - origin, end - origin, slope])


def _convex_slopes(name: str, curve: Floats, power: Floats, slope: Floats) -> Floats:
    """The slopes of the convex envelope, for a curve that only rounding can have bent."""
    width = np.diff(power)
    convex = isotonic_regression(slope, weights=width).x
    if (np.diff(slope) >= -_ROUNDING * np.abs(slope).max()).all():
        return convex
    # A point lies above the envelope only where the segments on both sides got one slope.
    at, bend = power[1:-1], np.cumsum((slope - convex) * width)[:-1] * (np.diff(convex) == 0)
    steepness = np.maximum(np.abs(slope[:-1]), np.abs(slope[1:]))
    scale = steepness * np.maximum(np.abs(at), np.minimum(width[:-1], width[1:]))
    tolerance = np.minimum(_rounding_error(curve, steepness), _LARGEST_BEND * scale)
    if (excess := bend - tolerance).max() > 0:
        raise InputError(
            f"{name} has a concave cost: its slope falls at {at[excess.argmax()]:g} MW. Give it slopes that "
            "do not fall as p_mw rises or, if its points are rounded, give them more digits."
        )
    if (bend > _NOTICEABLE_BEND * scale).any():
        warn(
            f"{name} has a cost that is convex only within the rounding of its figures. It is lowered by "
            f"{bend.max():.3g} per hour at {at[bend.argmax()]:g} MW to make it convex. Give its points more "
            "digits."
        )
    return convex


def _rounding_error(curve: Floats, steepness: Floats) -> Floats | float:
    """How far above its envelope a convex curve can come to lie when its points (MW, cost) are rounded."""
    if not np.isfinite(curve).all():
        return 0.0  # an endless segment has no second point, so its slope was typed
    start, end, slope = curve.T
    rise = slope * (end - start)
    # Slopes that come from rounded points have many digits. Short ones were typed, or the points are exact.
    if np.allclose(slope, slope.round(4), rtol=1e-11, atol=0):
        return _last_place(rise)
    cost_step = 1.0 if np.allclose(rise, rise.round(), rtol=0, atol=1e-9) else _last_place(rise)
    return cost_step + _last_place(np.r_[start, end]) * steepness


def _last_place(figures: Floats) -> float:
    """The unit of the last decimal of the figure that has the fewest. Whole numbers do not count."""
    fractions = figures[np.abs(figures - figures.round()) > 1e-9]
    places = (10.0**-n for n in range(1, 8) if (np.abs(fractions - fractions.round(n)) < 1e-9).any())
    return next(places, 0.0)
