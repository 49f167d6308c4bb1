"""The normal and the emergency rating of each branch, in MVA at nominal voltage."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from pp_switching.core.grid import PLACEHOLDER_RATING, Floats

SIDES = ("ONE", "TWO", "THREE")
_PERMANENT = -1


class Ratings:
    """From the selected groups of limits. `factors` gives emergency ratings by id without blanks and side."""

    def __init__(self, network: Any, factors: Mapping[tuple[str, str], float]) -> None:
        limits = network.get_loading_limits(all_attributes=True).reset_index()
        limits = limits[(limits["value"] > 0) & (limits["value"] < 1e30)]  # else a mark for "no limit"
        keys, is_permanent = ["element_id", "side", "type"], limits["acceptable_duration"] == _PERMANENT
        normal = limits[is_permanent].groupby(keys)["value"].min()
        # Of the temporary limits, the one that may last longest leaves the most time to act.
        temporary = limits[~is_permanent & ~limits["fictitious"]]
        longest = temporary.groupby([*keys, "acceptable_duration"])["value"].min().groupby(keys).last()
        given = [factors.get((name.replace(" ", ""), side), 1.0) for name, side, _ in normal.index]
        factor = (longest.reindex(normal.index) / normal).fillna(pd.Series(given, normal.index, dtype=float))
        both = pd.DataFrame({"normal": normal, "emergency": normal * np.maximum(factor, 1.0)})
        is_current = both.index.get_level_values("type") == "CURRENT"
        self._current, self._power = (
            both[rows].groupby(keys[:2]).min() for rows in (is_current, ~is_current)
        )

    def at(self, ids: Any, side: str, kv: Floats) -> Floats:
        """(2, rows) normal and emergency; NaN where there is none."""
        index = pd.MultiIndex.from_arrays([list(ids), [side] * len(kv)])
        current, power = (own.reindex(index).to_numpy(float).T for own in (self._current, self._power))
        mva = np.fmin(current * kv * math.sqrt(3) / 1e3, power)
        return np.where(mva[0] < PLACEHOLDER_RATING, mva, np.nan)

    def of_branches(self, ids: Any, kv: Floats) -> Floats:
        """The lower of both ends. `kv` is (2, rows)."""
        return np.fmin(self.at(ids, SIDES[0], kv[0]), self.at(ids, SIDES[1], kv[1]))
