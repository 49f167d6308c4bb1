"""The splits and tap positions of a long run, as tables."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from pp_switching.core.grid import element_id
from pp_switching.series.record import Record, joined

SPLIT_COLUMNS = ["table", "bus", "name", "moved", "closed", "opened"]
_ROUNDING = 1e-6  # degrees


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


def shifter_table(records: Sequence[Record], taps: pd.DataFrame, snapshots: pd.Index) -> pd.DataFrame:
    """By transformer: its table, label and name, and (S,) where it stood."""
    about = {shifter: facts for record in records for shifter, facts in record.shifters.items()}
    standing = joined(records, "base_taps", snapshots)
    rows = [(*about[shifter], standing[shifter].to_numpy()) for shifter in taps]
    return pd.DataFrame(rows, taps.columns, ["table", "label", "name", "standing"])


def split_usage(splits: pd.DataFrame, is_solved: pd.Series) -> tuple[pd.DataFrame, pd.DataFrame]:
    """By bus, what a ranking says of it; and by snapshot and bus, whether it is split."""
    about, used = {}, {}
    for (table, bus, name), own in splits.groupby(SPLIT_COLUMNS[:3], sort=False):
        way = np.zeros(len(is_solved), dtype=int)
        way[is_solved.index.get_indexer(own.index)] = 1 + pd.factorize(own["moved"].map(frozenset))[0]
        key = element_id((str(table), bus))
        about[key] = table, bus, name, "split", np.count_nonzero(np.diff(way[is_solved.to_numpy()]))
        used[key] = way > 0
    return _tables(about, used, is_solved.index)


def tap_usage(taps: pd.DataFrame, shifters: pd.DataFrame) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The same for the taps that ever leave where they stood."""
    about, used = {}, {}
    for shifter, (table, label, name, standing) in shifters.iterrows():
        if (is_moved := np.abs(taps[shifter].to_numpy() - standing) > _ROUNDING).any():
            changes = int((taps[shifter].dropna().diff().abs() > _ROUNDING).sum())
            about[f"tap of {shifter}"] = table, label, name, "tap", changes
            used[f"tap of {shifter}"] = is_moved
    return _tables(about, used, taps.index)


def _tables(about: dict, used: dict, snapshots: pd.Index) -> tuple[pd.DataFrame, pd.DataFrame]:
    columns = ["table", "label", "name", "action", "changes"]
    return pd.DataFrame(list(about.values()), list(about), columns), pd.DataFrame(used, snapshots, dtype=bool)
