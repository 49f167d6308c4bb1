"""A linopy model as plain matrices, for solvers that are called thousands of times, and rows written back."""

import copy
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike
from scipy import sparse

from pp_switching.core.grid import Flags, Floats, Ints, Parameters
from pp_switching.core.values import same
from pp_switching.errors import InputError

if TYPE_CHECKING:
    import linopy


@dataclass(frozen=True, eq=False)
class Rows:
    """``lower <= sum of coefficient * column <= upper``, in (rows, terms) arrays. Column -1 is no term."""

    columns: Ints
    coefficients: Floats
    lower: Floats
    upper: Floats

    @classmethod
    def of(
        cls,
        terms: Sequence[tuple[ArrayLike, ArrayLike]],
        lower: ArrayLike = -np.inf,
        upper: ArrayLike = np.inf,
    ) -> "Rows":
        """From (coefficients, columns) terms, each a scalar or one entry per row."""
        arrays = [
            np.ravel(array) for array in np.broadcast_arrays(lower, upper, *(x for t in terms for x in t))
        ]
        coefficients, columns = np.column_stack(arrays[2::2]), np.column_stack(arrays[3::2])
        return cls(columns, coefficients.astype(float), arrays[0].astype(float), arrays[1].astype(float))

    def __len__(self) -> int:
        return len(self.lower)

    def matrix(self, column_count: int) -> sparse.csr_array:
        used = (self.columns >= 0) & (self.coefficients != 0)
        entries = self.coefficients[used], (np.nonzero(used)[0], self.columns[used])
        return sparse.csr_array(entries, shape=(len(self), column_count))


@dataclass(frozen=True, eq=False)
class Program:
    """Minimise ``offset + cost @ x + square @ x**2`` with ``row_lower <= matrix @ x <= row_upper``."""

    offset: float
    cost: Floats
    square: Floats
    lower: Floats
    upper: Floats
    integer: Flags
    matrix: sparse.csr_array
    row_lower: Floats
    row_upper: Floats

    @property
    def column_count(self) -> int:
        return len(self.cost)

    @property
    def row_count(self) -> int:
        return len(self.row_lower)

    @cached_property
    def typical_cost(self) -> float:
        """The size of a marginal cost, which makes tolerances independent of the currency."""
        slopes = np.abs(self.cost) + self.square * np.clip(self.upper - self.lower, 0.0, 100.0)
        return float(np.median(slopes[slopes > 0])) if slopes.any() else 1.0

    def objective(self, values: Floats) -> float:
        return float(self.offset + values @ (self.cost + self.square * values))

    def with_columns(
        self, count: int, lower: ArrayLike, upper: ArrayLike, cost: ArrayLike = 0.0
    ) -> "Program":
        def longer(array: np.ndarray, values: ArrayLike) -> np.ndarray:
            return np.concatenate([array, np.broadcast_to(values, count)])

        matrix = self.matrix
        shape = self.row_count, self.column_count + count
        return replace(
            self,
            cost=longer(self.cost, cost),
            square=longer(self.square, 0.0),
            lower=longer(self.lower, lower),
            upper=longer(self.upper, upper),
            integer=longer(self.integer, False),
            matrix=sparse.csr_array((matrix.data, matrix.indices, matrix.indptr), shape=shape),
        )

    def with_bounds(self, columns: Ints, least: ArrayLike, most: ArrayLike) -> "Program":
        """Column -1 is passed over."""
        lower, upper = np.append(self.lower, 0.0), np.append(self.upper, 0.0)
        lower[columns], upper[columns] = least, most
        return replace(self, lower=lower[:-1], upper=upper[:-1])

    def with_slacks(self, rows: Ints, cost: float) -> "Program":
        """Lets the rows give way at a cost: a column for each that adds to it, then one that takes away."""
        count = 2 * len(rows)
        wider = self.with_columns(count, 0.0, np.inf, cost)
        entries = np.repeat([1.0, -1.0], len(rows)), (np.tile(rows, 2), self.column_count + np.arange(count))
        return replace(wider, matrix=wider.matrix + sparse.csr_array(entries, shape=wider.matrix.shape))

    def without_costs(self) -> "Program":
        return replace(self, offset=0.0, cost=np.zeros_like(self.cost), square=np.zeros_like(self.square))

    def with_rows(self, *blocks: Rows) -> "Program":
        matrices = [self.matrix, *(block.matrix(self.column_count) for block in blocks)]
        return replace(
            self,
            matrix=sparse.vstack(matrices, format="csr"),
            row_lower=np.concatenate([self.row_lower, *(block.lower for block in blocks)]),
            row_upper=np.concatenate([self.row_upper, *(block.upper for block in blocks)]),
        )

    def with_equations(self, matrix: sparse.sparray, target: Floats) -> "Program":
        lower, upper = np.append(self.row_lower, target), np.append(self.row_upper, target)
        matrix = sparse.vstack([self.matrix, matrix], format="csr")
        return replace(self, matrix=matrix, row_lower=lower, row_upper=upper)

    def without_limits_on(self, rows: Ints) -> "Program":
        lower, upper = self.row_lower.copy(), self.row_upper.copy()
        lower[rows], upper[rows] = -np.inf, np.inf
        return replace(self, row_lower=lower, row_upper=upper)

    def only_rows(self, rows: Ints) -> "Program":
        return replace(
            self, matrix=self.matrix[rows], row_lower=self.row_lower[rows], row_upper=self.row_upper[rows]
        )

    def with_rows_summed(self, rows: Ints, group: Ints) -> "Program":
        """A relaxation, in which the `rows` of each `group` only have to hold together."""
        members = sparse.csr_array((np.ones(len(rows)), (group, rows)), (group.max() + 1, self.row_count))
        rest = self.only_rows(np.setdiff1d(np.arange(self.row_count), rows))
        return replace(
            self,
            matrix=sparse.vstack([rest.matrix, members @ self.matrix], format="csr"),
            row_lower=np.append(rest.row_lower, members @ self.row_lower),
            row_upper=np.append(rest.row_upper, members @ self.row_upper),
        )

    def only_columns(self, columns: Ints, values: Floats) -> "Program":
        """The other columns are held at `values`."""
        held = values.copy()
        held[columns] = 0.0
        activity = self.matrix @ held
        return Program(
            self.objective(held),
            self.cost[columns],
            self.square[columns],
            self.lower[columns],
            self.upper[columns],
            self.integer[columns],
            self.matrix[:, columns],
            self.row_lower - activity,
            self.row_upper - activity,
        )


def pick(array: np.ndarray, positions: Ints, missing: float = -1) -> np.ndarray:
    """``array[positions]``, and `missing` where the position is -1."""
    return np.append(array, missing)[positions]


class ModelMatrices:
    """The `Program` of a linopy model, and the way back to linopy's labels.

    Rows on a single variable become its bounds, except for those in `kept_rows`. The constraints named in
    `left_out` are dropped, and the variables named in `held_at_zero` are fixed.
    """

    def __init__(
        self,
        model: "linopy.Model",
        constant: float,
        kept_rows: Ints,
        left_out: Sequence[str],
        held_at_zero: Sequence[str],
    ) -> None:
        _refuse_what_matrices_hide(model)
        matrices = model.matrices
        self.column_labels = matrices.vlabels
        self._label_counts = model._xCounter, model._cCounter
        self._column_of = _inverse(matrices.vlabels, model._xCounter)
        matrix = sparse.csr_array((0, len(matrices.vlabels)) if matrices.A is None else matrices.A)
        matrix.sum_duplicates()
        matrix.eliminate_zeros()
        whole = Program(
            constant,
            matrices.c.copy(),
            _squares(model, matrices.Q, len(matrices.vlabels)),
            matrices.lb.copy(),
            matrices.ub.copy(),
            matrices.vtypes != "C",
            matrix,
            np.where(matrices.sense == "<", -np.inf, matrices.b),
            np.where(matrices.sense == ">", np.inf, matrices.b),
        )
        _refuse_nan(model, whole, matrices.vlabels, matrices.clabels)
        labels = matrices.clabels
        wanted = np.ones(len(labels), dtype=bool)
        for name in set(left_out) & set(model.constraints):
            wanted &= ~np.isin(labels, model.constraints[name].labels.to_numpy())
        for name in set(held_at_zero) & set(model.variables):
            held = self.columns(model.variables[name].labels.to_numpy())
            if (users := np.flatnonzero(wanted & (np.diff(matrix[:, held].indptr) > 0))).size:
                raise InputError(
                    f"The constraint {model.constraints.get_name_by_label(int(labels[users[0]]))!r} uses "
                    f"{name}, which only serves to solve the model directly. Write it on the statuses, flows "
                    "or angles, or use the options splittable, max_splits and shiftable."
                )
            whole.lower[held] = whole.upper[held] = whole.cost[held] = 0.0
            whole.integer[held] = False
        single = wanted & (np.diff(matrix.indptr) == 1) & ~np.isin(labels, kept_rows)
        self._single_labels, self._singles = labels[single], whole.only_rows(np.flatnonzero(single))
        self._row_labels = labels[wanted & ~single]
        self._row_of = _inverse(self._row_labels, model._cCounter)
        self._set_program(whole.only_rows(np.flatnonzero(wanted & ~single)))

    def _set_program(self, unfolded: Program) -> None:
        self._unfolded = unfolded
        self.program = replace(unfolded, lower=unfolded.lower.copy(), upper=unfolded.upper.copy())
        self._bounding_rows = _fold_into_bounds(self.program, self._singles, self._single_labels)

    def holds(self, parameters: Parameters) -> bool:
        """Whether the model has these numbers."""
        return same(self._with(parameters), self._unfolded)

    def with_parameters(self, parameters: Parameters) -> "ModelMatrices | None":
        """Those of the same model with other numbers. None if one has no place, or would be refused."""
        if (unfolded := self._with(parameters)) is None:
            return None
        matrices = copy.copy(self)
        matrices._set_program(unfolded)
        return matrices

    def _with(self, given: Parameters) -> Program | None:
        columns, rows, old = self.columns(given.variables), self.rows(given.equations), self._unfolded
        finite = np.concatenate([given.cost, given.square, given.right_side, [given.constant_cost]])
        is_valid = np.isfinite(finite).all() and (given.lower <= given.upper).all()
        if not is_valid or (given.square < 0).any() or (columns < 0).any() or (rows < 0).any():
            return None

        def put(array: Floats, positions: Ints, values: Floats) -> Floats:
            array = array.copy()
            array[positions] = values
            return array

        return replace(
            old,
            offset=given.constant_cost,
            cost=put(old.cost, columns, given.cost),
            square=put(old.square, columns, given.square),
            lower=put(old.lower, columns, given.lower),
            upper=put(old.upper, columns, given.upper),
            row_lower=put(old.row_lower, rows, given.right_side),
            row_upper=put(old.row_upper, rows, given.right_side),
        )

    def columns(self, labels: Ints) -> Ints:
        return self._column_of[labels]

    def rows(self, labels: Ints) -> Ints:
        return self._row_of[labels]

    def values_by_label(self, values: Floats) -> Floats:
        labelled = np.full(self._label_counts[0] + 1, np.nan)
        labelled[self.column_labels] = values
        return labelled

    def duals_by_label(self, row_duals: Floats, reduced_costs: Floats) -> Floats:
        labelled = np.full(self._label_counts[1] + 1, np.nan)
        labelled[self._row_labels] = row_duals
        labelled[self._single_labels] = 0.0
        for sign, (columns, labels, coefficients) in zip((1, -1), self._bounding_rows, strict=True):
            labelled[labels] += (
                np.where(sign * reduced_costs[columns] > 0, reduced_costs[columns], 0) / coefficients
            )
        return labelled

    def duals_of(self, row_labels: Ints, row_duals: Floats, reduced_costs: Floats) -> Floats:
        """By column, the part of its price that comes from the given rows or from its own bounds."""
        share = reduced_costs.copy()
        for sign, (columns, labels, _) in zip((1, -1), self._bounding_rows, strict=True):
            foreign = columns[~np.isin(labels, row_labels)]
            share[foreign[sign * reduced_costs[foreign] > 0]] = 0.0
        return share + self.program.matrix.T @ np.where(np.isin(self._row_labels, row_labels), row_duals, 0.0)


def _inverse(labels: Ints, count: int) -> Ints:
    positions = np.full(count + 1, -1)
    positions[labels] = np.arange(len(labels))
    return positions


def _fold_into_bounds(program: Program, rows: Program, labels: Ints) -> list[tuple[Ints, Ints, Floats]]:
    """Tightens the bounds in place. For each side: the columns, and their bounding rows and coefficients."""
    columns, coefficients = rows.matrix.indices, rows.matrix.data
    ends = np.sort([rows.row_lower / coefficients, rows.row_upper / coefficients], axis=0)
    sides = []
    for sign, bounds, implied in ((1, program.lower, ends[0]), (-1, program.upper, ends[1])):
        order = np.lexsort((-sign * implied, columns))
        best = order[np.unique(columns[order], return_index=True)[1]]
        best = best[np.isfinite(implied[best]) & (sign * implied[best] >= sign * bounds[columns[best]])]
        bounds[columns[best]] = implied[best]
        sides.append((columns[best], labels[best], coefficients[best]))
    return sides


def _squares(model: "linopy.Model", hessian: sparse.csc_matrix | None, count: int) -> Floats:
    if hessian is None:
        return np.zeros(count)
    entries = hessian.tocoo()
    wrong = (entries.data < 0) | ((entries.row != entries.col) & (entries.data != 0))
    if wrong.any():
        name = model.variables.get_name_by_label(int(model.matrices.vlabels[entries.row[wrong][0]]))
        raise InputError(
            f"The objective is concave in {name!r}, or multiplies it with another variable. "
            "Only convex squares of single variables can be solved; remove that term."
        )
    return hessian.diagonal() / 2


def _refuse_what_matrices_hide(model: "linopy.Model") -> None:
    if model.objective.sense != "min" or model.objective.scaling != 1:
        raise InputError("The model's objective is scaled or maximised. Give it a plain cost to minimise.")
    for name, variable in model.variables.items():
        if name in model.semi_continuous or "sos_type" in variable.attrs:
            raise InputError(f"{name!r} is semi-continuous or in an SOS set. Model it with binaries instead.")
        if (variable.solver_scaling.to_numpy() != 1).any():
            raise InputError(
                f"The variable {name!r} has a solver scaling, which is not supported. Remove it."
            )
    for name, rows in model.constraints.items():
        if rows.is_indicator or (np.nan_to_num(rows.scaling.to_numpy(), nan=1.0) != 1).any():
            raise InputError(
                f"{name!r} is an indicator or a scaled constraint. Write it as plain linear rows."
            )


def _refuse_nan(model: "linopy.Model", program: Program, column_labels: Ints, row_labels: Ints) -> None:
    columns = ~np.isfinite(program.cost + program.square) | np.isnan(program.lower) | np.isnan(program.upper)
    rows = np.isnan(program.row_lower) | np.isnan(program.row_upper)
    rows[program.matrix.tocoo().row[~np.isfinite(program.matrix.data)]] = True
    for holder, labels in ((model.variables, column_labels[columns]), (model.constraints, row_labels[rows])):
        if len(labels):
            name, place = holder.get_label_position(int(labels[0]))
            raise InputError(
                f"{name} at {place} holds a number that is NaN or infinite. Give it a finite value."
            )


def expression(
    model: "linopy.Model", labels: Ints, coefficients: Floats, dimension: str
) -> "linopy.LinearExpression":
    """From (rows, terms) variable labels and coefficients."""
    import linopy

    dims = (dimension, "_term")
    terms = xr.Dataset(
        {"vars": (dims, labels), "coeffs": (dims, coefficients)}, {dimension: np.arange(len(labels))}
    )
    return linopy.LinearExpression(terms, model)


def add_matrix(
    model: "linopy.Model",
    name: str,
    matrix: sparse.csr_array,
    column_labels: Ints,
    lower: Floats,
    upper: Floats,
) -> list[str]:
    """Adds ``lower <= matrix @ x <= upper`` and returns the names of the new blocks."""
    lengths, equal = np.diff(matrix.indptr), lower == upper
    sides = [
        ("=", upper, equal),
        (">=", lower, ~equal & np.isfinite(lower)),
        ("<=", upper, ~equal & np.isfinite(upper)),
    ]
    # linopy pads a block to its longest row, so long rows go apart.
    blocks = [
        (sign, bound, np.flatnonzero(chosen & (lengths > shortest) & (lengths <= longest)))
        for sign, bound, chosen in sides
        for shortest, longest in ((0, 8), (8, 128), (128, np.inf))
    ]
    blocks = [block for block in blocks if len(block[2])]
    names = [name] if len(blocks) == 1 else [f"{name}_{number}" for number in range(len(blocks))]
    for block_name, (sign, bound, rows) in zip(names, blocks, strict=True):
        part = matrix[rows]
        used = np.arange(lengths[rows].max()) < lengths[rows, None]
        labels, coefficients = np.full(used.shape, -1), np.zeros(used.shape)
        labels[used], coefficients[used] = column_labels[part.indices], part.data
        terms = expression(model, labels, coefficients, f"{block_name}_row")
        model.add_constraints(
            terms, sign, xr.DataArray(bound[rows], dims=f"{block_name}_row"), name=block_name
        )
    return names
