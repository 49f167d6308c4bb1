"""Profiles that are given as CSV files."""

import os
import re
from collections.abc import Mapping
from typing import Any

import pandas as pd

from pp_switching.adapters.files import read_table
from pp_switching.errors import InputError


def with_files_read(profiles: Any, encoding: str | None) -> Any:
    """The profiles, with a DataFrame in place of each path."""
    if isinstance(profiles, Mapping):
        return {key: _read(source, encoding) for key, source in profiles.items()}
    return _read(profiles, encoding)


def _read(source: Any, encoding: str | None) -> Any:
    if not isinstance(source, str | os.PathLike):
        return source
    table = read_table(source, encoding=encoding)
    if re.fullmatch(r"[a-z]\w*\.\d+\.[a-z]\w*|(load|s?gen|storage)\..+\.\w+", str(table.columns[0])):
        raise InputError(
            f"{source}: the first column, {table.columns[0]!r}, is a profile, where the time steps belong. "
            "Add a first column that labels the rows."
        )
    steps = table.iloc[:, 0]
    if (steps == "").any():
        raise InputError(
            f"{source}, line {steps.index[steps == ''][0]}: the time step is empty. Label the row."
        )
    return table.iloc[:, 1:].set_axis(_steps(source, steps.tolist()), axis="index")


def _steps(source: Any, labels: list[str]) -> pd.Index:
    """Whole numbers and ISO times are read as such. Other labels stay text: 01/02 could be either month."""
    if all(re.fullmatch(r"[+-]?\d{1,18}", label) for label in labels):
        return pd.Index([int(label) for label in labels])
    if not all(re.match(r"\d{4}-\d\d-\d\d", label) for label in labels):
        return pd.Index(labels)
    has_offset = any(re.search(r":\d\d(\.\d+)? ?(Z|[+-]\d\d(:?\d\d)?)$", label) for label in labels)
    times = pd.to_datetime(labels, format="ISO8601", utc=has_offset, errors="coerce")
    if times.hasnans:
        raise InputError(
            f"{source}: {labels[times.isna().argmax()]!r} is not a time. Write it like 2030-01-31 23:00."
        )
    return times
