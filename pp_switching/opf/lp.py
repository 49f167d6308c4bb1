"""Warm linear programs on HiGHS, with separable convex squares in the objective."""

import math
from dataclasses import dataclass, replace
from typing import Any

import highspy
import numpy as np
from scipy import sparse

from pp_switching.core.grid import Floats, Ints
from pp_switching.errors import InputError, UnsolvedError
from pp_switching.formulation.program import Program

_NEGLIGIBLE = 1e-11
Status = highspy.HighsModelStatus
_SEGMENT_ENDS = 1e-6 * 3.0 ** np.arange(16)  # distances from the centre, as shares of a variable's range
_WIDEST_RANGE = 1e3
_MOST_RECENTRINGS = 80
# With a good incumbent in hand, HiGHS's own heuristics and restarts only take time from the proof.
WITHOUT_HEURISTICS = {
    "mip_heuristic_effort": 0.0,
    "mip_heuristic_run_feasibility_jump": False,
    "mip_heuristic_run_rins": False,
    "mip_heuristic_run_rens": False,
    "mip_heuristic_run_root_reduced_cost": False,
    "mip_allow_restart": False,
    "mip_detect_symmetry": False,
}


@dataclass(frozen=True, eq=False)
class RowBlock:
    """Rows in compressed form."""

    starts: Ints
    columns: Ints
    coefficients: Floats
    lower: Floats
    upper: Floats

    def compressed(self) -> "RowBlock":
        return self


@dataclass(frozen=True, eq=False)
class DenseRows:
    parts: list[tuple[Floats, Ints]]  # (rows, terms) coefficients, and their columns: (terms,) or by row
    lower: Floats
    upper: Floats

    def followed_by(self, other: "DenseRows") -> "DenseRows":
        lower, upper = np.append(self.lower, other.lower), np.append(self.upper, other.upper)
        return DenseRows(self.parts + other.parts, lower, upper)

    def compressed(self) -> RowBlock:
        counts, columns = [np.zeros(1, int)], [np.zeros(0, int)]
        coefficients: list[Floats] = [np.zeros(0)]
        for dense, places in self.parts:
            used = np.abs(dense) > _NEGLIGIBLE
            counts.append(used.sum(axis=1))
            columns.append(np.broadcast_to(places, dense.shape)[used])
            coefficients.append(dense[used])
        starts = np.cumsum(np.concatenate(counts))
        return RowBlock(starts, np.concatenate(columns), np.concatenate(coefficients), self.lower, self.upper)

    def fill(self, matrix: Floats) -> None:
        """Writes them into (rows, columns) zeros."""
        first = 0
        for dense, places in self.parts:
            block = matrix[first : (first := first + len(dense))]
            if places.ndim == 2:
                np.put_along_axis(block, places, dense, axis=1)
            elif len(places) and places[-1] == len(places) - 1:
                block[:, : len(places)] = dense
            else:
                block[:, places] = dense


class UnboundedError(InputError):
    def __init__(self) -> None:
        super().__init__(
            "The cost has no lower limit: some unit can sell, and another buy, without end. "
            "Give every generator, external grid and controllable load a minimum and a maximum power."
        )


@dataclass(frozen=True, eq=False)
class Vertex:
    objective: float
    values: Floats
    reduced_costs: Floats
    row_duals: Floats  # of the program's rows
    added_duals: Floats  # of the rows added since


def quiet_highs(**options: Any) -> highspy.Highs:
    highs = highspy.Highs()
    for name, value in {"output_flag": False, **options}.items():
        highs.setOptionValue(name, value)
    return highs


def iteration_count(highs: highspy.Highs) -> int:
    """After a failed run HiGHS returns an arbitrary number."""
    status, count = highs.getInfoValue("simplex_iteration_count")
    return max(count, 0) if status == highspy.HighsStatus.kOk else 0


def cost_scale(program: Program) -> float:
    """A power of two that brings marginal costs to the size that HiGHS's tolerances are made for."""
    return 2.0 ** round(math.log2(16 / program.typical_cost))


def pass_program(highs: highspy.Highs, program: Program, scale: float, added: RowBlock | None = None) -> None:
    matrix = program.matrix
    rows = matrix.indptr, matrix.indices, matrix.data, program.row_lower, program.row_upper
    if added is not None:
        more = added.starts[1:] + matrix.nnz, added.columns, added.coefficients, added.lower, added.upper
        rows = tuple(np.concatenate(pair) for pair in zip(rows, more, strict=True))  # type: ignore[assignment]
    starts, columns, coefficients, row_lower, row_upper = rows
    status = highs.passModel(
        *(program.column_count, len(row_lower), len(columns), int(highspy.MatrixFormat.kRowwise), 1),
        *(program.offset * scale, program.cost * scale, program.lower, program.upper, row_lower, row_upper),
        *(starts, columns, coefficients, program.integer.astype(np.int32)),
    )
    if status == highspy.HighsStatus.kError:
        raise InputError(
            "The solver rejects the model's numbers. Look for a reactance near zero, or a limit or a cost "
            "above 1e15, and give it a realistic value."
        )


class Lp:
    """A program's continuous relaxation, to be changed and solved again.

    A square is replaced by chords that are short near a centre and grow away from it. Moving the centre to
    the solution until it stays put gives the optimum and the duals of the true QP, with a warm simplex.
    """

    def __init__(self, program: Program, presolve: bool = True) -> None:
        self.program = program
        self.iterations = 0
        self._scale = cost_scale(program)
        self._curved = np.flatnonzero(program.square)
        self._span = np.clip((program.upper - program.lower)[self._curved], 1e-3, _WIDEST_RANGE)
        self._centre = np.clip(0.0, program.lower, program.upper)[self._curved]
        self._extended = self._with_chords(replace(program, integer=np.zeros_like(program.integer)))
        self._highs = quiet_highs(small_matrix_value=1e-12, presolve="choose" if presolve else "off")

    def _with_chords(self, program: Program) -> Program:
        if program.column_count == 0:
            program = program.with_columns(1, 0.0, 0.0)  # HiGHS does not check the rows of an empty model
        count = len(self._curved)
        if not count:
            return program
        ends = self._span[:, None] * _SEGMENT_ENDS
        widths = np.diff(ends, prepend=0.0, axis=1)
        slopes = program.square[self._curved, None] * (2 * ends - widths)
        widths[:, -1] = np.inf
        first, per_variable = program.column_count, 2 * len(_SEGMENT_ENDS)
        program = program.with_columns(
            count * per_variable, 0.0, np.tile(widths, 2).ravel(), np.tile(slopes, 2).ravel()
        )
        signs = np.tile(np.repeat([-1.0, 1.0], len(_SEGMENT_ENDS)), count)
        rows = np.concatenate([np.arange(count), np.repeat(np.arange(count), per_variable)])
        columns = np.concatenate([self._curved, first + np.arange(count * per_variable)])
        links = sparse.csr_array((np.append(np.ones(count), signs), (rows, columns)))
        return program.with_equations(links, self._centre)

    def load(
        self, added: RowBlock | DenseRows | None = None, basis: Any = None, near: Floats | None = None
    ) -> None:
        """Start again from the program and the added rows, at a `basis` of the same shape."""
        pass_program(self._highs, self._extended, self._scale, None if added is None else added.compressed())
        self.start_from(basis)
        if near is not None:
            self._centre = near[self._curved]

    def start_from(self, basis: Any) -> None:
        # HiGHS refuses a basis of another shape, such as one from before a split, and starts cold.
        # Devex pricing on a warm start: exact edge weights would be computed anew for every basis.
        is_warm = isinstance(basis, highspy.HighsBasis)
        self._highs.setOptionValue("simplex_dual_edge_weight_strategy", 1 if is_warm else -1)
        if is_warm:
            self._highs.setBasis(basis)

    def set_bounds(self, columns: Ints, lower: Floats, upper: Floats) -> None:
        self._highs.changeColsBounds(len(columns), columns, lower, upper)

    def set_row_bounds(self, rows: Ints, lower: Floats, upper: Floats) -> None:
        self._highs.changeRowsBounds(len(rows), rows, lower, upper)

    def add_rows(self, added: RowBlock | DenseRows) -> None:
        rows = added.compressed()
        self._highs.addRows(
            len(rows.lower),
            rows.lower,
            rows.upper,
            len(rows.columns),
            rows.starts[:-1],
            rows.columns,
            rows.coefficients,
        )

    def add_soft_rows(self, rows: DenseRows, penalty: Floats) -> None:
        """Each may give way on both sides, at its penalty. A `Vertex` leaves the penalties out."""
        count = 2 * len(penalty)
        new_rows = self._highs.getNumRow() + np.arange(count) // 2
        self.add_rows(rows)
        self._highs.addCols(
            *(count, np.repeat(penalty, 2) * self._scale, np.zeros(count), np.full(count, np.inf)),
            *(count, np.arange(count), new_rows, np.tile([1.0, -1.0], len(penalty))),
        )

    def basis(self, kept: Ints | None = None) -> Any:
        """The basis with only these of the added rows, in this order. The others must be slack."""
        highs, first = self._highs, self._extended.row_count
        if kept is not None and len(kept) < highs.getNumRow() - first:
            dropped = np.ones(highs.getNumRow() - first, dtype=bool)
            dropped[kept] = False
            highs.deleteRows(np.count_nonzero(dropped), first + np.flatnonzero(dropped))
        basis = highs.getBasis()
        if basis.valid and kept is not None and (np.diff(kept) < 0).any():
            rows = basis.row_status
            basis.row_status = rows[:first] + [rows[first + place] for place in kept.argsort().argsort()]
        return basis if basis.valid else None

    def solve(
        self, seconds: float = math.inf, precise: bool = False, cutoff: float = math.inf
    ) -> Vertex | None:
        """None if infeasible, and perhaps if dearer than `cutoff`.

        Without `precise`, squares are exact in cost but only roughly in price.
        """
        highs, program = self._highs, self.program
        highs.setOptionValue("time_limit", highs.getRunTime() + seconds)
        highs.setOptionValue("objective_bound", math.inf if len(self._curved) else cutoff * self._scale)
        objective = math.inf
        for _ in range(_MOST_RECENTRINGS):
            self._move_centre()
            if not self._run():
                return None
            solution = highs.getSolution()
            values = np.array(solution.col_value[: program.column_count])
            before, objective = objective, program.objective(values)
            moved, self._centre = np.abs(values[self._curved] - self._centre), values[self._curved]
            settled = not precise and before - objective <= 1e-10 * abs(objective)
            if settled or (moved <= 1.01 * _SEGMENT_ENDS[0] * self._span).all():
                break
        duals, first_added = np.array(solution.row_dual) / self._scale, self._extended.row_count
        return Vertex(
            objective,
            values,
            np.array(solution.col_dual[: program.column_count]) / self._scale,
            duals[: program.row_count],
            duals[first_added:],
        )

    def _move_centre(self) -> None:
        if count := len(self._curved):
            slopes = self.program.cost[self._curved] + 2 * self.program.square[self._curved] * self._centre
            self._highs.changeColsCost(count, self._curved, slopes * self._scale)
            self.set_row_bounds(self.program.row_count + np.arange(count), self._centre, self._centre)

    def _run(self) -> bool:
        highs = self._highs
        for retry in ({}, {"presolve": "off"}, {"solver": "ipm"}):
            for name, value in retry.items():
                highs.setOptionValue(name, value)
            highs.run()
            for name in retry:
                highs.setOptionValue(name, "choose")
            self.iterations += iteration_count(highs)
            status = highs.getModelStatus()
            if status in (Status.kOptimal, Status.kInfeasible, Status.kObjectiveBound):
                return status == Status.kOptimal
            if status == Status.kUnbounded:
                raise UnboundedError
            if status == Status.kTimeLimit:
                break
            highs.clearSolver()
        raise UnsolvedError(highs.modelStatusToString(status))
