"""What PyPSA's formats lose of a network, kept beside its tables so that reading can put it back."""

import contextlib
import json
import math
from collections.abc import Iterator, Sequence
from dataclasses import asdict, dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from pp_switching.adapters.files.delimited import inferred
from pp_switching.errors import InputError, warn

NOTES = "pp_switching"
"""The name of the notes: an attribute of a netCDF file, and with .json a file in a folder."""


@dataclass
class Notes:
    # By table and column: the dtype of the user's own columns, or "text".
    dtypes: dict[str, dict[str, str]] = field(default_factory=dict)
    # By table and column: the rows with no value, in which PyPSA would put a default.
    gaps: dict[str, dict[str, list[Any]]] = field(default_factory=dict)
    # The texts that a CSV file cannot hold as they are, by what it holds for them.
    texts: dict[str, str] = field(default_factory=dict)
    snapshots_are_text: bool = False

    def to_json(self) -> str:
        return json.dumps(asdict(self), indent=1)

    @classmethod
    def from_json(cls, text: str, place: str) -> "Notes":
        try:
            content = json.loads(text)
            return cls(**{name: content[name] for name in asdict(cls()) if name in content})
        except (ValueError, TypeError) as error:
            raise InputError(f"{place} is damaged ({error}). Restore it, or delete it.") from error


def notes_on(network: Any) -> Notes:
    notes = Notes(snapshots_are_text=_is_text(network.snapshots.get_level_values(-1)))
    for part in parts(network):
        _warn_of_changed_types(network, part)
        defaults = part.defaults["default"].dropna()
        for name, column in part.static.items():
            is_added = name not in part.defaults.index and name != "obj"
            if is_added:
                dtype = "text" if _is_text(column) else str(column.dtype)
                notes.dtypes.setdefault(part.list_name, {})[str(name)] = dtype
            is_filled = _is_text(column) if is_added else name in defaults and name in inputs(part)
            if is_filled and column.hasnans:
                notes.gaps.setdefault(part.list_name, {})[str(name)] = column.index[column.isna()].tolist()
    return notes


def parts(network: Any) -> list[Any]:
    return [part for part in network.components.values() if not part.static.empty]


def inputs(part: Any) -> pd.Index:
    return part.defaults.index[part.defaults["status"].str.startswith("Input")]


def _is_text(values: Any) -> bool:
    return pd.api.types.infer_dtype(values.dropna().astype(object)) == "string"


def _warn_of_changed_types(network: Any, part: Any) -> None:
    if part.name not in network.standard_type_components or network.has_scenarios:
        return
    standard = part.standard_types.select_dtypes("number").dropna(axis="columns")
    standard = standard[standard.columns.intersection(part.static.columns)]
    if len(changed := standard.index[(part.static.reindex_like(standard) != standard).any(axis=1)]):
        warn(
            f"The standard type {changed[0]!r} in {part.list_name} was changed, but PyPSA's files hold no "
            "standard types, so it will be read with its usual values. Add it under a name of your own."
        )


def default_series(network: Any) -> Iterator[tuple[str, str, pd.DataFrame]]:
    """The table, attribute and values of each series of which PyPSA would not save all.

    It leaves out a column that equals the default, so that the static value, which may differ, takes over.
    """
    for part in parts(network):
        for name, frame in part.dynamic.items():
            if name in inputs(part) and part.defaults.at[name, "static"] and not frame.empty:
                default = part.defaults.at[name, "default"]
                if (frame.isna() if pd.isna(default) else frame == default).all().any():
                    yield part.list_name, name, frame


def as_text(column: pd.Series) -> list[str]:
    return ["" if gap else str(cell) for cell, gap in zip(column.astype(object), column.isna(), strict=True)]


def from_text(cells: Sequence[str], dtype: str | None, mark: str | None = ".") -> pd.Series:
    """One of the user's own columns. Where its cells no longer suit `dtype`, they decide."""
    if dtype == "text":
        return pd.Series(cells, dtype=object)
    column = inferred(cells, mark)
    if dtype == "object" and any(isinstance(cell, str) for cell in column):
        return pd.Series([inferred([cell], mark).tolist()[0] for cell in cells], dtype=object)
    if dtype is not None:
        with contextlib.suppress(TypeError, ValueError):
            typed = column.astype(dtype)
            if typed.dtype.kind in "mM" or ((typed == column) | (typed.isna() & column.isna())).all():
                return typed
    return column


def restore_gaps(network: Any, notes: Notes) -> None:
    """A cell that someone has filled in since keeps its value."""
    for part in parts(network):
        for name, labels in notes.gaps.get(part.list_name, {}).items():
            if name in part.static:
                column, filling = part.static[name], part.defaults["default"].get(name, "")
                was_gap = column.index.isin([tuple(row) if isinstance(row, list) else row for row in labels])
                part.static[name] = column.mask(was_gap & np.asarray(column == filling), math.nan)
