"""What is kept of solved windows."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from pp_switching.core.grid import Floats

FIGURES = ("cost", "base_cost", "switching_cost", "gap")
FURTHER_FIGURES: tuple[str, ...] = ("overload", "base_overload", "redispatch_up", "redispatch_down")
FURTHER_FIGURES += ("losses", "min_voltage", "max_voltage", "outages_checked", "outages_diverged")
"""Only in runs whose options give rise to them."""
ALWAYS_KEPT = ("figures", "status", "taps", "base_taps")


@dataclass(frozen=True, eq=False)
class Block:
    """Rows of a table by snapshot."""

    positions: np.ndarray  # (n,) among the run's snapshots
    columns: tuple[Any, ...]
    values: Floats  # (n, columns)


@dataclass(eq=False)
class Record:
    """The outcome of one chunk."""

    windows: list[tuple[int, str, str]] = field(default_factory=list)  # number, status, message
    blocks: dict[str, list[Block]] = field(default_factory=dict)  # `ALWAYS_KEPT` and those of `keep`
    branches: dict[str, tuple[str, Any, str, bool]] = field(
        default_factory=dict
    )  # table, label, name, closed
    handover: dict[str, Any] = field(default_factory=dict)  # for the next window of a rolling horizon
    splits: list[dict[str, Any]] = field(default_factory=list)  # with table, name and a range of snapshots
    shifters: dict[str, tuple[str, Any, str]] = field(default_factory=dict)  # table, label, name
    assumed: list[str] = field(default_factory=list)  # as in an AC result

    def add(self, name: str, block: Block) -> None:
        """Joins it to the last block if the columns are the same, as they are unless elements come and go."""
        blocks = self.blocks.setdefault(name, [])
        if blocks and blocks[-1].columns == block.columns:
            last = blocks.pop()
            block = Block(
                np.r_[last.positions, block.positions], last.columns, np.vstack([last.values, block.values])
            )
        blocks.append(block)


def joined(records: Sequence[Record], name: str, snapshots: pd.Index) -> pd.DataFrame:
    """One table over all snapshots, with NaN where no record has a value."""
    blocks = [block for record in records for block in record.blocks.get(name, ())]
    columns = pd.Index(list(dict.fromkeys(column for block in blocks for column in block.columns)))
    values = np.full((len(snapshots), len(columns)), np.nan, blocks[0].values.dtype if blocks else float)
    for block in blocks:
        values[np.ix_(block.positions, columns.get_indexer(list(block.columns)))] = block.values
    return pd.DataFrame(values, index=snapshots, columns=columns, copy=False)
