"""A user's FTR portfolio, checked against the buses of a network."""

import os
from collections.abc import Sequence
from typing import TypeAlias

import numpy as np
import pandas as pd

from pp_switching.adapters.files import read_table
from pp_switching.core.grid import Ints
from pp_switching.errors import InputError

Portfolio: TypeAlias = pd.DataFrame | str | os.PathLike[str]
_COLUMNS = ("source", "sink", "mw")


def read_portfolio(portfolio: Portfolio, encoding: str | None = None) -> pd.DataFrame:
    """source, sink and mw, indexed by where a message can point to."""
    if isinstance(portfolio, str | os.PathLike):
        table = read_table(portfolio, columns=_COLUMNS, text=_COLUMNS[:2], encoding=encoding)
        table = table.set_axis([f"{portfolio}, line {line}" for line in table.index])
    elif isinstance(portfolio, pd.DataFrame):
        table = portfolio.rename(columns=lambda name: str(name).strip().lower())
        table = table.set_axis([f"Row {row} of the portfolio" for row in table.index])
    else:
        raise InputError(
            f"The portfolio is a {type(portfolio).__name__}. Give a DataFrame or the path of a CSV file."
        )
    for column in _COLUMNS:
        if list(table.columns).count(column) != 1:
            raise InputError(
                f"The portfolio needs one column {column!r}. Head its columns source, sink and mw."
            )
    if not len(table):
        raise InputError("The portfolio holds no rights. Add a row, or leave the portfolio out.")
    megawatts = pd.to_numeric(table["mw"], errors="coerce").to_numpy(dtype=float, na_value=np.nan)
    for where in table.index[~(np.isfinite(megawatts) & (megawatts >= 0))]:
        raise InputError(
            f"{where}: mw must be a number of at least 0. To reverse a right, swap source and sink."
        )
    return table[list(_COLUMNS[:2])].assign(mw=megawatts)


def find_buses(
    portfolio: pd.DataFrame, labels: Sequence[object], names: Sequence[str], buses: str | None
) -> tuple[Ints, Ints]:
    """Positions of the sources and the sinks. Text that could mean two buses is refused, not guessed at."""
    if buses not in (None, "label", "name"):
        raise InputError(f'buses must be "label" or "name", not {buses!r}.')
    lookups: dict[str, dict[str, list[int]]] = {"label": {}, "name": {}}
    for kind, keys in (("label", labels), ("name", names)):
        for position, key in enumerate(keys):
            lookups[kind].setdefault(str(key), []).append(position)

    def find(where: str, bus: object) -> int:
        text = str(int(bus)) if isinstance(bus, float) and bus.is_integer() else str(bus)
        kinds = [buses] if buses else ["label", "name"] if isinstance(bus, str) else ["label"]
        found = sorted({position for kind in kinds for position in lookups[kind].get(text, [])})
        if not found:
            raise InputError(f"{where}: no bus has the {' or '.join(kinds)} {text!r}. Check the spelling.")
        if len(found) > 1:
            choices = " or ".join(
                f"bus {labels[position]} (named {names[position]!r})" for position in found[:2]
            )
            remedy = 'Say which with buses="name" or buses="label" (--ftr-buses on the command line).'
            raise InputError(f"{where}: {text!r} could be {choices}. {'Use labels.' if buses else remedy}")
        return found[0]

    source, sink = (np.array([find(*entry) for entry in portfolio[end].items()]) for end in _COLUMNS[:2])
    return source, sink
