"""Values by time step for columns of a net's tables, from DataFrames."""

import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pp_switching.adapters.pandapower.inputs import Net, listing, names
from pp_switching.core.grid import Floats, Ints
from pp_switching.core.values import suggest
from pp_switching.errors import InputError

FLAGS = ("in_service", "closed", "controllable", "switchable")
_OPTIONAL = (  # pandapower adds these only when given
    *("min_p_mw", "max_p_mw", "min_q_mvar", "max_q_mvar", "min_vm_pu", "max_vm_pu"),
    "max_loading_percent",
)
_FORMS = (
    'Pass {("load", "p_mw"): table} with a row per time step and a column per load, '
    "or one table with headings such as load.3.p_mw. A table is a DataFrame or a CSV file."
)


@dataclass(frozen=True, eq=False)
class Profile:
    table: str
    column: str
    rows: Ints  # (n,) positions in the table
    values: Floats  # (steps, n)


def read_profiles(net: Net, profiles: Any) -> tuple[pd.Index, list[Profile]]:
    """The time steps, and the checked profiles in the order of their names."""
    found: dict[tuple[str, str], Profile] = {}
    steps = None
    for table, column, frame in _named_frames(net, profiles):
        name = f"{table}.{column}"
        if (table, column) in found:
            raise InputError(f"There are two profiles of {name}. Join them in one table.")
        steps = frame.index if steps is None else steps
        if not frame.index.equals(steps):
            raise InputError(
                f"The profile of {name} has other time steps than the first profile. Give all the same rows."
            )
        found[table, column] = _profile(net, table, column, frame)
    if steps is None or not len(steps):
        raise InputError(f"A pandapower net holds one snapshot, so run_series needs profiles. {_FORMS}")
    if steps.has_duplicates:
        raise InputError(
            f"The profiles have the time step {steps[steps.duplicated()][0]} twice. Label each row once; "
            "where clocks go back, give the times with their offset or in UTC."
        )
    return steps, [found[key] for key in sorted(found)]


def _named_frames(net: Net, profiles: Any) -> Iterator[tuple[str, str, pd.DataFrame]]:
    if profiles is None:
        return
    if not isinstance(profiles, Mapping):
        yield from _split(net, _frame(profiles))
        return
    for key, source in profiles.items():
        parts = key.split(".") if isinstance(key, str) else key
        if not (
            isinstance(parts, tuple | list) and len(parts) == 2 and all(isinstance(p, str) for p in parts)
        ):
            raise InputError(f"The profile's key {key!r} names no table and column. {_FORMS}")
        table, column = parts
        _check_column(net, table, column)
        if isinstance(source, pd.Series):
            frame = pd.DataFrame(dict.fromkeys(net[table].index, source), index=source.index)
        else:
            frame = _frame(source)
        if len(frame.columns) or len(net[table]):
            yield table, column, frame


def _split(net: Net, frame: pd.DataFrame) -> Iterator[tuple[str, str, pd.DataFrame]]:
    groups: dict[tuple[str, str], list[tuple[int, str]]] = {}
    for position, heading in enumerate(frame.columns):
        if not (match := re.fullmatch(r"(\w+)\.(.+)\.(\w+)", str(heading))):
            raise InputError(
                f"The profiles' heading {heading!r} names no table, element and column. {_FORMS}"
            )
        groups.setdefault((match[1], match[3]), []).append((position, match[2]))
    for (table, column), members in groups.items():
        _check_column(net, table, column)
        positions, elements = zip(*members, strict=True)
        yield table, column, frame.iloc[:, list(positions)].set_axis(list(elements), axis="columns")


def _frame(source: Any) -> pd.DataFrame:
    if not isinstance(source, pd.DataFrame):
        raise InputError(f"A profile cannot be a {type(source).__name__}. {_FORMS}")
    return source


def _check_column(net: Net, table: str, column: str) -> None:
    tables = [name for name, value in net.items() if isinstance(value, pd.DataFrame)]
    tables = [name for name in tables if not name.startswith(("res_", "_"))]
    if table not in tables:
        used = [name for name in tables if len(net[name])]
        raise InputError(f"A profile names the table {table!r}, which the net lacks. {suggest(table, used)}")
    if column not in net[table] and column not in _OPTIONAL:
        choices = suggest(column, map(str, net[table].columns))
        raise InputError(f"A profile names the column {column!r}, which net.{table} lacks. {choices}")
    if column in ("bus", "element") or column.endswith("_bus"):
        raise InputError(
            f"A profile of {table}.{column} would move elements to other buses, which is not possible. "
            "Create an element for each place, and give a profile of in_service."
        )


def _profile(net: Net, table: str, column: str, frame: pd.DataFrame) -> Profile:
    name = f"{table}.{column}"
    rows = _rows(net, table, name, frame.columns)
    values = frame.apply(pd.to_numeric, errors="coerce").to_numpy(dtype=float, na_value=np.nan)
    is_bad = ~np.isin(values, (0, 1)) if column in FLAGS else np.isnan(values)
    if column not in _OPTIONAL:
        is_bad |= np.isinf(values)
    for step, element in np.argwhere(is_bad)[:1]:
        wanted = "1 or 0" if column in FLAGS else "a number"
        raise InputError(
            f"The profile of {name} has {frame.iat[step, element]} for {table} {frame.columns[element]} at "
            f"time step {frame.index[step]}. Give it {wanted}."
        )
    order = np.argsort(rows)
    return Profile(table, column, rows[order], values[:, order])


def _rows(net: Net, table: str, name: str, headings: pd.Index) -> Ints:
    """Headings are all indices, or all names."""
    texts = pd.Index([str(heading) for heading in headings])
    if not len(texts):
        raise InputError(f"The profile of {name} has no columns beside its time steps. {_FORMS}")
    if texts.has_duplicates:
        raise InputError(
            f"The profile of {name} has the column {texts[texts.duplicated()][0]} twice. Keep one."
        )
    by_index = net[table].index.astype(str).get_indexer(texts)
    known = pd.Series(np.arange(len(net[table])), names(net, table))
    by_name = known[~known.index.duplicated(keep=False)].reindex(texts, fill_value=-1).to_numpy()
    are_numbers = headings.dtype.kind in "iu"
    fits_index, fits_name = (by_index >= 0).all(), (by_name >= 0).all() and not are_numbers
    if fits_index and fits_name and (by_index != by_name).any():
        raise InputError(
            f"The headings of the profile of {name} fit both the index and the names of net.{table}, "
            "and mean other elements in each. Pass a DataFrame whose columns are indices, as integers."
        )
    if fits_index or fits_name:
        return by_index if fits_index else by_name
    nearer = by_index if are_numbers or (by_index >= 0).sum() >= (by_name >= 0).sum() else by_name
    raise InputError(
        f"The profile of {name} has columns for {listing(table, texts[nearer < 0])}, which the net lacks or "
        f"has twice. Head all columns with indices of net.{table}, or all with names that occur once."
    )
