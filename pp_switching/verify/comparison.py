"""What the two before-and-after checks share: how a violation has changed, and how they print."""

import html
from abc import ABC, abstractmethod

import numpy as np
import pandas as pd

from pp_switching.core.grid import Floats

SIDES = ["unswitched", "switched"]
ADDED = ("new", "worse")
LOADING_NOISE = 1e-3  # percentage points
WORSE_LOADING = 1.0  # percentage points
_ORDER = {"new": 0, "worse": 1, "existing": 2, "resolved": 3}


def changes(before: Floats, after: Floats, tolerance: float, worse: float) -> np.ndarray:
    """From how far values are beyond their limits: a label for each, and "" where neither is a violation."""
    was, now = before > tolerance, after > tolerance
    conditions = [now & ~was, now & (after > before + worse), now, was]
    return np.select(conditions, list(_ORDER), "")


def gravest_first(violations: pd.DataFrame, excess: Floats) -> pd.DataFrame:
    order = np.lexsort((-excess, violations["change"].map(_ORDER).to_numpy(dtype=int)))
    return violations.iloc[order].reset_index(drop=True)


def tally(violations: pd.DataFrame) -> str:
    counts = violations["change"].value_counts()
    return ", ".join(f"{counts[change]} {change}" for change in _ORDER if change in counts) or "none"


class Printed(ABC):
    """Prints as a headline, some lines of text and a table, in a terminal and in a notebook."""

    @abstractmethod
    def _parts(self) -> tuple[list[str], pd.DataFrame]: ...

    def __repr__(self) -> str:
        lines, table = self._parts()
        text = "\n  ".join(lines)
        return text if table.empty else f"{text}\n{table.to_string()}"

    def _repr_html_(self) -> str:
        lines, table = self._parts()
        return f"<p>{'<br>'.join(map(html.escape, lines))}</p>{'' if table.empty else table.to_html()}"


def sideways(summary: pd.DataFrame) -> pd.DataFrame:
    """A summary with a row for each figure, as text."""
    return summary.astype(object).map(lambda value: f"{value:,.3f}" if isinstance(value, float) else value).T
