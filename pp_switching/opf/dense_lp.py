"""A dual simplex method for LPs whose rows are dense, on which sparse solvers such as HiGHS are slow:

    minimise c @ x    with  A x - s = 0,  and every x and s within finite bounds

It keeps the inverse of the basis as a dense matrix. With all bounds finite, any duals y give the lower bound
``sum of min(d * lower, d * upper)`` with ``d = c - A' y``. An answer stands only if that bound confirms it,
computed anew from A. Otherwise HiGHS solves the same LP.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.linalg.blas import dger
from scipy.linalg.lapack import dgetrf, dgetri, dgetrs

from pp_switching.core.clock import Clock
from pp_switching.core.grid import Flags, Floats, Ints
from pp_switching.errors import UnsolvedError
from pp_switching.formulation.program import Program
from pp_switching.opf.lp import DenseRows, Lp, Vertex

FEWEST_COLUMNS, _MOST_OWN_ROWS = 500, 150  # with fewer or with more, HiGHS is as quick
_FAR = 1e9  # for a row without a limit; no row of a program that `suits_dense` gets so far
_FEASIBLE, _SMALLEST_PIVOT, _CONFIRMED = 1e-7, 1e-7, 1e-10
_SINGULAR, _MOST_REPAIRS = 1e-8, 25
_FRESH_STARTS, _PIVOTS_PER_ROW = 6, 10


def suits_dense(program: Program) -> bool:
    size = np.maximum(np.abs(program.lower), np.abs(program.upper))
    return bool(
        program.column_count >= FEWEST_COLUMNS
        and program.row_count <= _MOST_OWN_ROWS
        and not program.square.any()
        and size.sum() < _FAR / 10
        and (abs(program.matrix) @ size).max(initial=0.0) < _FAR
    )


@dataclass(frozen=True, eq=False)
class DenseBasis:
    """Variables are the columns, and then three for each row: s, and by how much it gives way up and down."""

    basic: Ints
    at_upper: Flags  # by variable


class _Undecided(Exception):
    pass


class DenseLp:
    """It is used as `Lp` is."""

    def __init__(self, program: Program) -> None:
        self.program, self.iterations, self._own = program, 0, program.matrix.toarray()
        self._tolerance = 1e-9 * program.typical_cost

    def load(self, added: DenseRows | None = None, basis: Any = None, near: Floats | None = None) -> None:
        program = self.program
        self._matrix, self._basic = self._own[:0], np.zeros(0, dtype=int)
        self._inverse: Floats | None = None
        self._cost, self._range = program.cost, np.array([program.lower, program.upper])
        self._value = program.lower
        self._added: list[tuple[DenseRows, Floats | None]] = []
        self._extend(self._own, program.row_lower, program.row_upper, None)
        if added is not None:
            self.add_rows(added)
        self.start_from(basis)

    def start_from(self, basis: Any) -> None:
        shape = len(self._basic), len(self._cost)
        if isinstance(basis, DenseBasis) and (len(basis.basic), len(basis.at_upper)) == shape:
            self._basic, self._inverse = basis.basic.copy(), None
            self._value = np.where(basis.at_upper, self._range[1], self._range[0])

    def set_bounds(self, columns: Ints, lower: Floats, upper: Floats) -> None:
        self._range[:, columns] = lower, upper

    def add_rows(self, rows: DenseRows) -> None:
        self.add_soft_rows(rows, None)

    def add_soft_rows(self, rows: DenseRows, penalty: Floats | None) -> None:
        matrix = np.zeros((len(rows.lower), self.program.column_count))
        rows.fill(matrix)
        self._added.append((rows, penalty))
        self._extend(matrix, rows.lower, rows.upper, penalty)

    def _extend(self, matrix: Floats, lower: Floats, upper: Floats, penalty: Floats | None) -> None:
        count, old = len(matrix), len(self._matrix)
        cost, limits = np.zeros((count, 3)), np.zeros((2, count, 3))
        limits[:, :, 0] = np.maximum(lower, -_FAR), np.minimum(upper, _FAR)
        if penalty is not None:
            cost[:, 1:], limits[1, :, 1], limits[0, :, 2] = penalty[:, None] * [1, -1], _FAR, -_FAR
        if self._inverse is not None:
            inverse, is_structural = -np.eye(old + count), self._basic < self.program.column_count
            inverse[:old, :old] = self._inverse
            inverse[old:, :old] = matrix[:, self._basic[is_structural]] @ self._inverse[is_structural]
            self._inverse = inverse
        self._basic = np.append(self._basic, len(self._cost) + 3 * np.arange(count))
        self._matrix, self._value = np.vstack([self._matrix, matrix]), np.append(self._value, 0 * cost)
        self._cost, self._range = np.append(self._cost, cost), np.hstack([self._range, limits.reshape(2, -1)])

    def basis(self, kept: Ints | None = None) -> DenseBasis | None:
        """As `Lp.basis`."""
        basic, columns, program_rows = self._basic.copy(), self.program.column_count, self.program.row_count
        at_upper = self._value > self._range.mean(axis=0)
        if kept is not None:
            of_rows = at_upper[columns + 3 * program_rows :].reshape(-1, 3)[kept]
            at_upper = np.append(at_upper[: columns + 3 * program_rows], of_rows)
            place = np.full(len(basic), -1)
            place[:program_rows] = np.arange(program_rows)
            place[program_rows + kept] = program_rows + np.arange(len(kept))
            row, kind = np.divmod(basic[basic >= columns] - columns, 3)
            basic = np.append(basic[basic < columns], (columns + 3 * place[row] + kind)[place[row] >= 0])
        return DenseBasis(basic, at_upper) if self._inverse is not None else None

    def solve(
        self, seconds: float = math.inf, precise: bool = False, cutoff: float = math.inf
    ) -> Vertex | None:
        """As `Lp.solve`."""
        clock = Clock(seconds)
        for _ in range(_FRESH_STARTS):
            try:
                return self._simplex(clock, cutoff - self.program.offset)
            except _Undecided:
                self._inverse = None
        return self._by_highs(clock, precise, cutoff)

    def _by_highs(self, clock: Clock, precise: bool, cutoff: float) -> Vertex | None:
        lp, columns = Lp(self.program), self.program.column_count
        lp.load()
        lp.set_bounds(np.arange(columns), *self._range[:, :columns])
        for rows, penalty in self._added:
            lp.add_rows(rows) if penalty is None else lp.add_soft_rows(rows, penalty)
        return lp.solve(clock.seconds_left, precise, cutoff)

    def _row(self, duals: Floats) -> Floats:
        return np.concatenate([duals @ self._matrix, -duals.repeat(3)])

    def _activity(self, value: Floats) -> Floats:
        columns = self.program.column_count
        return self._matrix @ value[:columns] - value[columns:].reshape(-1, 3).sum(axis=1)

    def _columns(self, variables: Ints) -> Floats:
        columns = self.program.column_count
        block = self._matrix.take(variables, axis=1, mode="clip")
        of_rows = (variables >= columns).nonzero()[0]
        block[:, of_rows] = 0.0
        block[(variables[of_rows] - columns) // 3, of_rows] = -1.0
        return block

    def _inverted(self) -> Floats:
        """A basis of another topology can be singular, as when a row has become empty or equal to another.

        Then the solves with a random right side are close to its null vectors. They show which variable has
        to leave, and which row's own has to enter.
        """
        basic, columns = self._basic, self.program.column_count
        probe = np.random.default_rng(0).standard_normal(len(basic))
        for _ in range(_MOST_REPAIRS):
            lu, order, _ = dgetrf(self._columns(basic))
            if not len(small := np.flatnonzero(np.abs(lu.diagonal()) < _SINGULAR)):
                return np.ascontiguousarray(dgetri(lu, order, lwork=64 * len(basic))[0])
            lu[small, small] = _SINGULAR / 1e3
            right, left = (np.abs(dgetrs(lu, order, probe, trans=trans)[0]) for trans in (0, 1))
            basic[right.argmax()] = columns + 3 * left.argmax()
        basic[:] = columns + 3 * np.arange(len(basic))
        return -np.eye(len(basic))

    def _lower_bound(self, reduced: Floats) -> float:
        return float(reduced @ np.where(reduced > 0, *self._range))

    def _duals(self, inverse: Floats) -> tuple[Floats, Floats]:
        """With exact values for the rows whose own variable is basic, as those may have far bounds."""
        basic, columns = self._basic, self.program.column_count
        duals, logical = self._cost[basic] @ inverse, basic[basic >= columns]
        duals[(logical - columns) // 3] = -self._cost[logical]
        return duals, self._cost - self._row(duals)

    def _simplex(self, clock: Clock, cutoff: float) -> Vertex | None:
        inverse = self._inverse = self._inverted() if self._inverse is None else self._inverse
        basic, (lower, upper), tolerance = self._basic, self._range, self._tolerance
        reduced = self._duals(inverse)[1]
        at_upper: Flags = np.where(np.abs(reduced) > tolerance, reduced < 0, 2 * self._value > lower + upper)
        value, width = np.where(at_upper, upper, lower), upper - lower
        self._value = value
        # How each variable can move: +1 up, -1 down, and 0 if it is basic or fixed.
        way = np.where(at_upper, -1.0, 1.0) * (width > 0)
        way[basic] = value[basic] = 0.0
        value[basic] = -inverse @ self._activity(value)
        for _ in range(_PIVOTS_PER_ROW * len(basic) + 50):
            now = value[basic]
            excess = now - np.minimum(np.maximum(now, lower[basic]), upper[basic])
            if not len(wrong := (np.abs(excess) > _FEASIBLE).nonzero()[0]):
                return self._confirmed(inverse)
            if self._cost @ value >= cutoff and self._lower_bound(self._duals(inverse)[1]) >= cutoff:
                return None
            if clock.expired:
                raise UnsolvedError("Time limit reached")
            self.iterations += 1
            rows = inverse[wrong]
            row = wrong[(excess[wrong] ** 2 / np.einsum("ij,ij->i", rows, rows)).argmax()]
            effect, needed, sign = self._row(inverse[row]), abs(excess[row]), np.sign(excess[row])

            # The long-step ratio test: use up the cheapest variables whole; the last one needed enters.
            helpful = (sign * effect * way > _SMALLEST_PIVOT).nonzero()[0]
            size = np.abs(effect[helpful])
            order = ((np.maximum(reduced[helpful] * way[helpful], 0.0) + tolerance) / size).argsort()
            last = (size * width[helpful])[order].cumsum().searchsorted(needed - _FEASIBLE / 2)
            if last == len(helpful):
                self._confirm_infeasible(sign * effect)
                return None
            passed, entering, leaving = helpful[order[:last]], helpful[order[last]], basic[row]
            moves = inverse @ self._columns(helpful[order[: last + 1]])
            column = moves[:, -1].copy()
            if last:
                value[passed] = np.where(way[passed] > 0, upper[passed], lower[passed])
                value[basic] -= moves[:, :-1] @ (way[passed] * width[passed])
                way[passed] *= -1
            target = upper[leaving] if sign > 0 else lower[leaving]
            step = (value[leaving] - target) / column[row]
            value[basic] -= step * column
            value[leaving], value[entering] = target, value[entering] + step
            reduced -= reduced[entering] / effect[entering] * effect
            basic[row], way[entering], way[leaving] = entering, 0.0, -sign * (width[leaving] > 0)
            pivot_row = inverse[row] / column[row]
            dger(-1.0, pivot_row, column, a=inverse.T, overwrite_a=True)
            inverse[row] = pivot_row
        raise _Undecided

    def _confirm_infeasible(self, ray: Floats) -> None:
        """``ray @ variables`` is 0 in every solution, so there is none if the bounds keep it below."""
        ray[np.abs(ray) < 1e-13] = 0.0
        if self._lower_bound(-ray) < _FEASIBLE / 10:
            raise _Undecided

    def _confirmed(self, inverse: Floats) -> Vertex:
        value, basic, program = self._value, self._basic, self.program
        value[basic] -= inverse @ self._activity(value)
        duals, reduced = self._duals(inverse)
        beyond = np.maximum(value - self._range[1], self._range[0] - value).max()
        gap = self._cost @ value - self._lower_bound(reduced)
        size = np.abs(self._cost) @ np.abs(value) + program.typical_cost
        if not (max(beyond, np.abs(self._activity(value)).max()) < 2 * _FEASIBLE and gap < _CONFIRMED * size):
            raise _Undecided
        reduced[basic] = 0.0
        values, program_rows = value[: program.column_count].copy(), program.row_count
        return Vertex(
            program.objective(values),
            values,
            reduced[: len(values)],
            duals[:program_rows],
            duals[program_rows:],
        )
