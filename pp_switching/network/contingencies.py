"""The options `contingencies` and `emergency_rating`, on a given grid."""

from collections.abc import Mapping
from numbers import Real

import numpy as np

from pp_switching.core.errors import InputError, logger
from pp_switching.core.grid import Element, Floats, Grid, element_id
from pp_switching.core.limits import Contingencies
from pp_switching.core.options import Options
from pp_switching.network.connectivity import Connectivity


def read_contingencies(grid: Grid, connectivity: Connectivity, options: Options) -> Contingencies | None:
    factor = _emergency_factor(grid, options.emergency_rating)
    if options.contingencies is None:
        if (factor != 1).any():
            raise InputError(
                'emergency_rating applies only after an outage. Give contingencies too, such as "n-1".'
            )
        return None
    if isinstance(options.contingencies, str):
        listed = np.ones(len(grid.branches), dtype=bool)
    else:
        listed = grid.find_branches(options.contingencies, "contingencies")
    bridges = np.any(
        [connectivity.graph.bridges(built & grid.closed) for built in connectivity.built], axis=0
    )
    left_out = [grid.branches[index] for index in np.flatnonzero(listed & bridges)]
    if left_out:
        logger.warning(
            "No dispatch survives the loss of a bridge, so these outages are left out: %s",
            ", ".join(map(element_id, left_out)),
        )
    return Contingencies(listed & ~bridges, factor, left_out)


def _emergency_factor(grid: Grid, rating: float | Mapping[Element, float]) -> Floats:
    by_branch = dict(rating.items()) if hasattr(rating, "items") else None
    for value in [rating] if by_branch is None else by_branch.values():
        if not isinstance(value, Real) or not 1 <= float(value) < np.inf:
            raise InputError(
                f"emergency_rating holds {value!r}. Give a factor of at least 1 on the normal rating, "
                "or a dict of such factors by branch."
            )
    if by_branch is None:
        return np.full(len(grid.branches), rating, dtype=float)
    grid.find_branches(by_branch, "emergency_rating")
    return np.array([by_branch.get(branch, 1.0) for branch in grid.branches], dtype=float)
