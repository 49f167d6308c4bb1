"""Rows that are added to an LP, as they come from sparse equations or from PTDFs."""

from dataclasses import dataclass

import numpy as np

from pp_switching.core.grid import Floats, Ints

_NEGLIGIBLE = 1e-11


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
