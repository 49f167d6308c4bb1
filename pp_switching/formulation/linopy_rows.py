"""Rows in matrix form, written into a linopy model."""

from typing import TYPE_CHECKING

import numpy as np
import xarray as xr
from scipy import sparse

from pp_switching.core.grid import Floats, Ints

if TYPE_CHECKING:
    import linopy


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
