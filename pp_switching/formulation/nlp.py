"""A nonlinear program in the one form that the AC OPF needs, as plain arrays.

    minimise  cost @ x + square @ x**2   subject to   row_lower <= linear @ x + ends + limits <= row_upper

Each of the two kinds of `Terms` applies one small function many times, to linear inputs.

    ends:    (v, w, d)    -> p + j q = conj(y_own) v**2 + conj(y_far) v w exp(j (d - shift))
             parameters: the real and imaginary parts of y_own and y_far, and shift
    limits:  (p, q, v, o) -> weight * (p**2 + q**2 - (rating + o)**2 * (by_current * v**2 + by_power))
             parameters: weight, rating, by_current, by_power
"""

import hashlib
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from pp_switching.core.grid import Floats, Ints


@dataclass(frozen=True, eq=False)
class Terms:
    """T times a function of I inputs with O outputs."""

    inputs: sparse.csr_array  # (T * I, columns)
    outputs: sparse.csr_array  # (T * O, rows) how much of each output is added to each row
    parameters: Floats  # (T, ...)


@dataclass(frozen=True, eq=False)
class Nlp:
    cost: Floats
    square: Floats
    lower: Floats
    upper: Floats
    linear: sparse.csr_array
    row_lower: Floats
    row_upper: Floats
    ends: Terms
    limits: Terms

    @cached_property
    def structure(self) -> bytes:
        """The same for all programs that one solver can take. A status only changes `parameters`."""
        digest = hashlib.blake2b()
        for matrix in (
            self.linear,
            *(matrix for t in (self.ends, self.limits) for matrix in (t.inputs, t.outputs)),
        ):
            for array in (np.array(matrix.shape), matrix.indptr, matrix.indices, matrix.data):
                digest.update(array.tobytes())
        return digest.digest()


@dataclass(frozen=True, eq=False)
class Point:
    """The Lagrangian is ``objective + row_multipliers @ rows + multipliers @ x``."""

    x: Floats
    multipliers: Floats | None = None  # None for a cold start
    row_multipliers: Floats | None = None


Keyed = dict[str, tuple[Ints, Floats]]
"""By block: the keys of its columns or rows, and a value for each."""


class Blocks:
    """The columns or the rows. A key names one of them, whatever else the program holds."""

    def __init__(self) -> None:
        self.count = 0
        self.places: dict[str, Ints] = {}
        self._keys: dict[str, Ints] = {}
        self._bounds: list[Floats] = []

    def add(self, name: str, keys: Ints, lower: ArrayLike = -np.inf, upper: ArrayLike = np.inf) -> Ints:
        self.places[name] = self.count + np.arange(keys.size).reshape(keys.shape)
        self._keys[name], self.count = keys.ravel(), self.count + keys.size
        bounds = np.empty((2, *keys.shape))
        bounds[0], bounds[1] = lower, upper
        self._bounds.append(bounds.reshape(2, -1))
        return self.places[name]

    @property
    def bounds(self) -> Floats:
        return np.hstack(self._bounds)

    def keyed(self, values: Floats) -> Keyed:
        return {name: (keys, values[self.places[name].ravel()]) for name, keys in self._keys.items()}

    def filled(self, known: Keyed, values: Floats) -> Floats:
        """`values`, with the `known` ones in their places."""
        values = values.copy()
        for name, (keys, earlier) in known.items():
            if name in self._keys and len(keys):
                order = np.argsort(keys, kind="stable")
                found = order[np.searchsorted(keys, self._keys[name], sorter=order) % len(keys)]
                same = keys[found] == self._keys[name]
                values[self.places[name].ravel()[same]] = earlier[found[same]]
        return values


class Entries:
    """Of a sparse matrix. A row or a column of -1 is no entry."""

    def __init__(self) -> None:
        self._parts: list[list[Any]] = [[np.zeros(0, dtype=int)] * 3]

    def add(self, rows: ArrayLike, columns: ArrayLike, values: ArrayLike = 1.0) -> None:
        self._parts.append([part.ravel() for part in np.broadcast_arrays(rows, columns, values)])

    def add_matrix(self, rows: Ints, matrix: sparse.sparray) -> None:
        entries = matrix.tocoo()
        self.add(rows[entries.row], entries.col, entries.data)

    def matrix(self, height: int, width: int) -> sparse.csr_array:
        rows, columns, values = map(np.concatenate, zip(*self._parts, strict=True))
        used = (rows >= 0) & (columns >= 0) & (values != 0)
        return sparse.csr_array((1.0 * values[used], (rows[used], columns[used])), shape=(height, width))


@dataclass(frozen=True, eq=False)
class WarmStart:
    x: Keyed
    multipliers: Keyed
    row_multipliers: Keyed

    @classmethod
    def of(cls, point: Point, columns: Blocks, rows: Blocks) -> "WarmStart":
        assert point.multipliers is not None and point.row_multipliers is not None
        return cls(
            columns.keyed(point.x), columns.keyed(point.multipliers), rows.keyed(point.row_multipliers)
        )

    def renumbered(self, name: str, kept: Ints) -> "WarmStart":
        """With a block's keys as positions among the sorted `kept` ones."""

        def changed(known: Keyed) -> Keyed:
            keys, values = known.get(name, (kept[:0], np.zeros(0)))
            stays = np.isin(keys, kept)
            return known | {name: (np.searchsorted(kept, keys[stays]), values[stays])}

        return WarmStart(changed(self.x), changed(self.multipliers), changed(self.row_multipliers))

    def point(self, columns: Blocks, rows: Blocks, guess: Floats) -> Point:
        return Point(
            columns.filled(self.x, guess),
            columns.filled(self.multipliers, np.zeros(columns.count)),
            rows.filled(self.row_multipliers, np.zeros(rows.count)),
        )
