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

import numpy as np
from scipy import sparse

from pp_switching.core.grid import Floats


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
            *(own for t in (self.ends, self.limits) for own in (t.inputs, t.outputs)),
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
