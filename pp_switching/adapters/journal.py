"""What each call of `apply` has changed on a network, cell by cell, so that `revert` can take it back."""

import contextlib
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from pp_switching.core.grid import Flags
from pp_switching.core.values import plain
from pp_switching.result import Result

KEY = "_applied"
Tables: TypeAlias = dict[tuple[str, ...], pd.DataFrame]
"""A table by (its name,), and a time series by (that name, the column that it takes the place of)."""


def same_cells(first: pd.Series, second: pd.Series) -> Flags:
    """By position. Missing values are all the same."""
    gaps = first.isna().to_numpy(), second.isna().to_numpy()
    same, both = gaps[0] & gaps[1], ~(gaps[0] | gaps[1])
    same[both] = first.to_numpy()[both] == second.to_numpy()[both]
    return same


class Difference:
    """Of one table. `defaults` has, by column, what holds while the table lacks that column."""

    def __init__(self, before: pd.DataFrame, after: pd.DataFrame, defaults: Mapping[Any, Any]) -> None:
        self._index, self._columns = before.index, before.columns
        self._added_rows = after.index[~after.index.isin(before.index)]
        self._removed_rows = before[~before.index.isin(after.index)]
        self._removed_columns = before.loc[:, ~before.columns.isin(after.columns)]
        rows = after.index.intersection(before.index, sort=False)
        before, after = before.reindex(rows), after.reindex(rows)
        self._cells: dict[Any, tuple[pd.Series, pd.Series]] = {}
        for name in after.columns.drop_duplicates(keep=False):
            new = after[name]
            old = before[name] if name in self._columns else pd.Series(defaults.get(name, np.nan), rows)
            is_whole = old.dtype != new.dtype or name not in self._columns
            if is_whole or not old.equals(new):
                changed = ~same_cells(old, new) | is_whole
                self._cells[name] = old[changed], new[changed]

    def undone(self, table: pd.DataFrame) -> pd.DataFrame:
        """A cell that has been changed again keeps its value."""
        table, unused = table.drop(self._added_rows, errors="ignore"), []
        columns = dict(self._removed_columns.drop(columns=table.columns, errors="ignore").items())
        for name, (old, new) in self._cells.items():
            if name not in table.columns:
                continue
            rows = table.index.get_indexer(new.index)
            is_ours = rows >= 0
            is_ours[is_ours] = same_cells(table[name].iloc[rows[is_ours]], new[is_ours])
            if name not in self._columns and is_ours[rows >= 0].all():
                unused.append(name)
                continue
            values = table[name].to_numpy(object, copy=True)
            values[rows[is_ours]] = old.to_numpy(object)[is_ours]
            columns[name] = _typed(pd.Series(values, table.index, object), old.dtype)
        table = table.loc[:, ~table.columns.isin(unused)].copy()
        for name, column in columns.items():
            table[name] = column
        if len(returning := self._removed_rows.drop(table.index, errors="ignore")):
            table = pd.concat([table, returning])
        for axis, labels in enumerate((self._index, self._columns)):
            if labels.is_unique and set(labels) == set(table.axes[axis]):
                table = table.iloc(axis=axis)[table.axes[axis].get_indexer(labels)].set_axis(
                    labels, axis=axis
                )
        return table


def _typed(column: pd.Series, dtype: Any) -> pd.Series:
    with contextlib.suppress(TypeError, ValueError):
        if same_cells(typed := column.astype(dtype), column).all():
            return typed
    return column.infer_objects()


@dataclass(frozen=True)
class Entry:
    result: str
    fixed_dispatch: bool
    differences: dict[tuple[str, ...], Difference]

    def undone(self, tables: Tables) -> Tables:
        return tables | {
            key: one.undone(tables[key]) for key, one in self.differences.items() if key in tables
        }


class Journal(tuple[Entry, ...]):
    """The earliest first. Copies of a network share it, and no file keeps it."""

    def __deepcopy__(self, memo: dict[int, Any]) -> "Journal":
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        return tuple, ()

    def __repr__(self) -> str:
        return f"<the changes of {len(self)} calls of apply>"


def mark_of(result: Result) -> str:
    """The same for a result that was stored and loaded."""
    return repr(plain([result.opened, result.closed, result.splits, result.tap_settings, float(result.cost)]))


def extended(journal: tuple[Entry, ...], result: Result, before: Tables, after: Tables) -> Journal:
    differences = {}
    for key, table in after.items():
        if not table.equals(old := before.get(key, table.iloc[:, :0])):
            differences[key] = Difference(old, table, before[key[:1]].get(key[-1], {}) if key[1:] else {})
    if not differences and journal and journal[-1].result == mark_of(result):
        return Journal(journal)
    return Journal((*journal, Entry(mark_of(result), result.objective.fixed_dispatch, differences)))
