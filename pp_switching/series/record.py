"""What is kept of solved windows, and the tables that join it."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from pp_switching.core.equipment import SAME_TAP
from pp_switching.core.grid import Floats, element_id
from pp_switching.core.tables import CURATIVE_COLUMNS

FIGURES = ("cost", "base_cost", "switching_cost", "gap")
FURTHER_FIGURES: tuple[str, ...] = ("overload", "base_overload", "redispatch_up", "redispatch_down")
FURTHER_FIGURES += ("losses", "min_voltage", "max_voltage", "outages_checked", "outages_diverged")
OVERLOAD_COUNTS = tuple(f"{kind}_overloads" for kind in ("new", "worse", "cleared", "remaining"))
NEW_FAULTS = ("new_divergences", "new_voltage_violations")
FURTHER_FIGURES += (*OVERLOAD_COUNTS, *NEW_FAULTS, "lost_load", "new_bridges", "safe")
"""Only in runs whose options give rise to them."""
ALWAYS_KEPT = ("figures", "status", "base_status", "taps", "base_taps", "carriers")
OF_THE_HOST = "host "
"""Starts the name of a block that is one of the network's result tables."""
SPLIT_COLUMNS = ["table", "bus", "name", "moved", "closed", "opened"]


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
    curative: list[list[Any]] = field(default_factory=list)  # a range of snapshots, and a row of the result's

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


def split_table(records: Sequence[Record], snapshots: pd.Index) -> pd.DataFrame:
    """A row for each snapshot and split."""
    splits = [split for record in records for split in record.splits]
    rows = sorted(
        ((position, split) for split in splits for position in range(*split["snapshots"])),
        key=lambda row: row[0],
    )
    return pd.DataFrame(
        [
            [*(split[name] for name in SPLIT_COLUMNS[:3])]
            + [list(map(tuple, split[name])) for name in SPLIT_COLUMNS[3:]]
            for _, split in rows
        ],
        snapshots[[position for position, _ in rows]],
        SPLIT_COLUMNS,
    )


def curative_table(records: Sequence[Record], snapshots: pd.Index) -> pd.DataFrame:
    """`Result.curative` with a row for each snapshot and action."""
    rows = [
        (position, row) for record in records for span, *row in record.curative for position in range(*span)
    ]
    rows.sort(key=lambda pair: pair[0])
    return pd.DataFrame(
        [
            (
                tuple(lost) if isinstance(lost[0], str) else tuple(map(tuple, lost)),
                action,
                tuple(element),
                *rest,
            )
            for _, (lost, action, element, *rest) in rows
        ],
        snapshots[[position for position, _ in rows]],
        CURATIVE_COLUMNS,
    ).astype({"worth": float})


def shifter_table(records: Sequence[Record], taps: pd.DataFrame, snapshots: pd.Index) -> pd.DataFrame:
    """By transformer: its table, label and name, and (S,) where it stood."""
    about = {shifter: facts for record in records for shifter, facts in record.shifters.items()}
    standing = joined(records, "base_taps", snapshots)
    rows = [(*about[shifter], standing[shifter].to_numpy()) for shifter in taps]
    return pd.DataFrame(rows, taps.columns, ["table", "label", "name", "standing"])


def split_usage(splits: pd.DataFrame, is_solved: pd.Series) -> tuple[pd.DataFrame, pd.DataFrame]:
    """By bus, what a ranking says of it; and by snapshot and bus, whether it is split."""
    about, used = {}, {}
    for (table, bus, name), of_bus in splits.groupby(SPLIT_COLUMNS[:3], sort=False):
        way = np.zeros(len(is_solved), dtype=int)
        way[is_solved.index.get_indexer(of_bus.index)] = 1 + pd.factorize(of_bus["moved"].map(frozenset))[0]
        key = element_id((str(table), bus))
        about[key] = table, bus, name, "split", np.count_nonzero(np.diff(way[is_solved.to_numpy()]))
        used[key] = way > 0
    return _tables(about, used, is_solved.index)


def tap_usage(taps: pd.DataFrame, shifters: pd.DataFrame) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The same for the taps that ever leave where they stood."""
    about, used = {}, {}
    for shifter, (table, label, name, standing) in shifters.iterrows():
        if (is_moved := np.abs(taps[shifter].to_numpy() - standing) > SAME_TAP).any():
            changes = int((taps[shifter].dropna().diff().abs() > SAME_TAP).sum())
            about[f"tap of {shifter}"] = table, label, name, "tap", changes
            used[f"tap of {shifter}"] = is_moved
    return _tables(about, used, taps.index)


def _tables(about: dict, used: dict, snapshots: pd.Index) -> tuple[pd.DataFrame, pd.DataFrame]:
    columns = ["table", "label", "name", "action", "changes"]
    return pd.DataFrame(list(about.values()), list(about), columns), pd.DataFrame(used, snapshots, dtype=bool)
