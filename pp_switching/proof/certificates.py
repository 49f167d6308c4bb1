"""A compiled dual simplex method that proves a small, dense LP infeasible. Import it only where it is used.

    lower <= y <= upper  with  y = x @ table,  and  lower <= x <= upper

The last y is the cost, whose upper bound is the cost to beat. Any prices mu on y are a certificate if

    margin = min over x of (table @ mu) @ x - max over y of mu @ y > 0

The simplex method only proposes prices, and `margin_of` confirms them from the table. The first K columns are
flow-cancelling transactions, by which the voltage law gives way. The margin is taken with all of them at 0.
"""

from typing import Any, NamedTuple

import numba
import numpy as np

from pp_switching.core.grid import Floats, Ints

OPTIONS: dict[str, Any] = {
    "error_model": "numpy",
    "fastmath": {"contract", "reassoc"},
    "no_cfunc_wrapper": True,
}
# Only other kernels can call these, which halves the time to compile.
_INNER: dict[str, Any] = OPTIONS | {"no_cpython_wrapper": True}
kernel: Any = numba.njit(**_INNER)

ZERO = 1e-10  # a smaller price is rounding
_FEASIBLE, _SMALLEST_PIVOT, _FIRST_PIVOT = 1e-6, 1e-7, 1e-5
_MOST_PIVOTS = 1000
_GROWTH = 1.05  # of the give, beyond what the last certificate withstands
_LEAST_WEIGHT = 0.01


class Bounds(NamedTuple):
    """Of the C columns and then the R rows. Variables are numbered in the same way."""

    lower: Floats
    upper: Floats
    susceptance: Floats  # (K,) its size


class _Tableau(NamedTuple):
    """The cost and the basic columns in terms of M nonbasic variables. Only binding rows are among those."""

    nonbasic: Ints
    x: Floats  # (M,)
    lower: Floats
    upper: Floats
    cost: Floats
    basic: Ints  # (1 + M,) their number, and then the columns
    terms: Floats  # (1 + M, M) the row at hand, and then those of the basic columns


@kernel
def _add(total: Floats, terms: Floats, factor: float) -> None:
    for at in range(len(total)):
        total[at] += factor * terms[at]


@kernel
def copy(source: Floats, into: Floats) -> None:
    """Assigning to a slice would take a second to compile."""
    for at in range(len(into)):
        into[at] = source[at]


@kernel
def margin_of(table: Floats, columns: Ints, bounds: Bounds, prices: Floats, reduced: Floats) -> float:
    """Also writes ``table @ prices`` for those columns into (C,) `reduced`, and 0 for the others."""
    margin = 0.0 if prices[-1] else -_FEASIBLE
    reduced.fill(0.0)
    for row in range(len(prices)):
        price = prices[row]
        if price:
            margin -= price * (bounds.upper if price > 0 else bounds.lower)[len(table) + row]
            for column in columns:
                reduced[column] += price * table[column, row]
    for column in columns:
        margin += min(reduced[column] * bounds.lower[column], reduced[column] * bounds.upper[column])
        if abs(reduced[column]) < ZERO:
            reduced[column] = 0.0
    return margin


@kernel
def _take_row(table: Floats, row: int, tableau: _Tableau) -> None:
    nonbasic, terms = tableau.nonbasic, tableau.terms[0]
    for at in range(len(nonbasic)):
        terms[at] = table[nonbasic[at], row] if nonbasic[at] < len(table) else 0.0
    for place in range(1, 1 + tableau.basic[0]):
        _add(terms, tableau.terms[place], table[tableau.basic[place], row])


@kernel
def _substitute(terms: Floats, at: int, row: Floats) -> None:
    factor = terms[at]
    if factor:
        terms[at] = 0.0
        _add(terms, row, factor)


@kernel
def _pivot(leaving: int, entering: int, column_count: int, tableau: _Tableau) -> None:
    """The variable of the row at hand leaves the basis, for the place of the `entering` nonbasic one."""
    basic, terms, row = tableau.basic, tableau.terms, tableau.terms[0]
    inverse = 1 / row[entering]
    for at in range(len(row)):
        row[at] *= -inverse
    row[entering] = inverse
    for place in range(basic[0], 0, -1):
        if basic[place] == leaving:
            basic[place] = basic[basic[0]]
            copy(terms[basic[0]], terms[place])
            basic[0] -= 1
        else:
            _substitute(terms[place], entering, row)
    _substitute(tableau.cost, entering, row)
    if tableau.nonbasic[entering] < column_count:
        basic[0] += 1
        basic[basic[0]] = tableau.nonbasic[entering]
        copy(row, terms[basic[0]])
    tableau.nonbasic[entering] = leaving


@kernel
def _start(table: Floats, columns: Ints, basis: Floats) -> _Tableau:
    """As near to the (C + R,) basis as it gets, which marks the basic columns and the binding rows."""
    size, count = len(columns), len(table)
    nonbasic, basic, vectors = np.empty(size, np.int64), np.empty(1 + size, np.int64), np.empty((4, size))
    x, cost, terms = vectors[0], vectors[3], np.empty((1 + size, size))
    tableau, basic[0] = _Tableau(nonbasic, x, vectors[1], vectors[2], cost, basic, terms), 0
    for at in range(size):
        nonbasic[at], x[at], cost[at] = columns[at], 0.0, table[columns[at], -1]
    for variable in range(count, len(basis)):
        if basis[variable]:
            _take_row(table, variable - count, tableau)
            entering, largest = -1, _FIRST_PIVOT
            for at in range(size):
                if nonbasic[at] < count and basis[nonbasic[at]] and abs(terms[0, at]) > largest:
                    entering, largest = at, abs(terms[0, at])
            if entering >= 0:
                _pivot(variable, entering, count, tableau)
    return tableau


@kernel
def _range(variable: int, bounds: Bounds, give: Floats) -> tuple[float, float]:
    if variable < len(give):
        return -give[variable], give[variable]
    return bounds.lower[variable], bounds.upper[variable]


@kernel
def _most_violated(table: Floats, bounds: Bounds, give: Floats, tableau: _Tableau, values: Floats) -> int:
    """Updates the (C + R,) values. Returns the one furthest out of bounds, with its row at hand, or -1."""
    x, count, y = tableau.x, len(table), values[len(table) :]
    for at, variable in enumerate(tableau.nonbasic):
        tableau.lower[at], tableau.upper[at] = lower, upper = _range(variable, bounds, give)
        cost = tableau.cost[at]
        x[at] = lower if cost > ZERO else upper if cost < -ZERO else min(max(x[at], lower), upper)
        if variable < count and x[at] != values[variable]:
            _add(y, table[variable], x[at] - values[variable])
            values[variable] = x[at]
    leaving, worst = -1, _FEASIBLE
    for place in range(1, 1 + tableau.basic[0]):
        variable, value = tableau.basic[place], 0.0
        for at in range(len(x)):
            value += tableau.terms[place, at] * x[at]
        _add(y, table[variable], value - values[variable])
        values[variable] = value
        lower, upper = _range(variable, bounds, give)
        excess = max(value - upper, lower - value)
        if excess > worst:
            leaving, worst = variable, excess
            copy(tableau.terms[place], tableau.terms[0])
    lowest, highest = bounds.lower[count:], bounds.upper[count:]
    for row in range(len(y) - 1):
        excess = max(y[row] - highest[row], lowest[row] - y[row])
        if excess > worst:
            leaving, worst = count + row, excess
    if leaving >= count:
        _take_row(table, leaving - count, tableau)
    return leaving


@kernel
def _ratio_test(tableau: _Tableau, excess: float, places: Ints, ratios: Floats) -> int:
    """The place to enter, after cheaper ones have gone to their other bound; -1 if all of them fall short."""
    row, x, count = tableau.terms[0], tableau.x, 0
    for at in range(len(x)):
        places[count], ratios[count] = at, (abs(tableau.cost[at]) + ZERO) / abs(row[at])
        room = x[at] - tableau.lower[at] if row[at] * excess > 0 else tableau.upper[at] - x[at]
        count += (abs(row[at]) > _SMALLEST_PIVOT) & (room > 0)
    left = abs(excess)
    for last in range(count - 1, -1, -1):
        first, least = 0, np.inf
        for candidate in range(last + 1):
            if ratios[candidate] < least:
                first, least = candidate, ratios[candidate]
        at = places[first]
        bound = tableau.lower[at] if row[at] * excess > 0 else tableau.upper[at]
        left -= abs(row[at] * (bound - x[at]))
        if left <= _FEASIBLE / 2:
            return at
        x[at], places[first], ratios[first] = bound, places[last], ratios[last]
    return -1


@kernel
def _prices(tableau: _Tableau, terms: Floats, row: int, sign: float, column_count: int, into: Floats) -> None:
    """Those that say that a row equals these terms. A negative row stands for a basic column."""
    into.fill(0.0)
    for at, variable in enumerate(tableau.nonbasic):
        if variable >= column_count and abs(terms[at]) > ZERO:
            into[variable - column_count] = -sign * terms[at]
    if row >= 0:
        into[row] = sign


@kernel
def _widen(reduced: Floats, margin: float, width: Floats, give: Floats) -> int:
    """Lets the law give way a little more than a certificate withstands. Returns how many branches it has."""
    count, slope = 0, 0.0
    for branch in range(len(give)):
        count, slope = count + (reduced[branch] != 0), slope + abs(reduced[branch]) * width[branch]
    for branch in range(len(give) if count else 0):
        give[branch] = _GROWTH * margin / slope * width[branch]
    return count


@kernel
def _dual_bound(tableau: _Tableau, bounds: Bounds, give: Floats, reduced: Floats) -> tuple[float, float]:
    """The margin of the current prices, and what the give takes of it. Writes the law's prices."""
    margin, taken = -bounds.upper[-1], 0.0
    reduced.fill(0.0)
    for at, variable in enumerate(tableau.nonbasic):
        cost = tableau.cost[at]
        if abs(cost) <= ZERO:
            continue
        if variable < len(give):
            reduced[variable], taken = cost, taken + abs(cost) * give[variable]
        else:
            margin += cost * (bounds.lower[variable] if cost > 0 else bounds.upper[variable])
    return margin, taken


@kernel
def certify(
    table: Floats, columns: Ints, bounds: Bounds, basis: Floats, width: Floats, rounds: int, prices: Floats
) -> None:
    """Writes the (R,) prices with the fewest priced transactions that it finds, or else the largest margin.

    The transactions give way in proportion to `width`, until no certificate withstands it. That minimises
    the weighted sum of their prices. Each further round lets those give most that had the least price.
    The basis and the widths are updated, for a similar table to start from.
    """
    (count, rows), tableau = table.shape, _start(table, columns, basis)
    values, give, reduced, trial = (
        np.zeros(count + rows),
        np.zeros(len(width)),
        np.empty(count),
        np.empty(rows),
    )
    places, ratios, fewest = np.empty(len(columns), np.int64), np.empty(len(columns)), count
    prices.fill(0.0)
    for _ in range(_MOST_PIVOTS):
        margin, taken = _dual_bound(tableau, bounds, give, reduced)
        priced = _widen(reduced, margin, width, give) if margin > taken else count + 1
        if priced <= fewest:
            fewest = priced
            _prices(tableau, tableau.cost, rows - 1, 1.0, count, prices)
        if not fewest and rounds:
            break
        leaving = _most_violated(table, bounds, give, tableau, values)
        if leaving < 0:
            rounds -= 1
            if rounds <= 0 or fewest == count:
                break
            margin, largest = margin_of(table, columns, bounds, prices, reduced), ZERO
            for branch, susceptance in enumerate(bounds.susceptance):
                largest = max(largest, abs(reduced[branch]) * susceptance)
            for branch, susceptance in enumerate(bounds.susceptance):
                width[branch] = susceptance / (abs(reduced[branch]) * susceptance / largest + _LEAST_WEIGHT)
            _widen(reduced, margin, width, give)
            continue
        lower, upper = _range(leaving, bounds, give)
        bound = upper if values[leaving] > upper else lower
        entering = _ratio_test(tableau, values[leaving] - bound, places, ratios)
        if entering >= 0:
            _pivot(leaving, entering, count, tableau)
            tableau.x[entering] = bound
            continue
        _prices(tableau, tableau.terms[0], leaving - count, np.sign(values[leaving] - bound), count, trial)
        margin = margin_of(table, columns, bounds, trial, reduced)
        if margin <= 0:
            break
        priced = _widen(reduced, margin, width, give)
        if priced <= fewest:
            fewest = priced
            copy(trial, prices)
        if not priced:
            break
    basis.fill(0.0)
    for place in range(1, 1 + tableau.basic[0]):
        basis[tableau.basic[place]] = 1.0
    for variable in tableau.nonbasic:
        basis[variable] = variable >= count
