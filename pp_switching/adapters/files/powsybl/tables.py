"""What the conversions of all kinds of element share."""

from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from pp_switching.errors import InputError, listing, warn

Net: TypeAlias = Any
Record: TypeAlias = dict[str, Any]  # an element as JIIDM writes it
_NAMED = 3
_LEAST_REACTANCE = 1e-8  # per MVA, so 1e-6 per unit on 100 MVA


def add_rows(
    net: Net,
    table: str,
    create: Callable[..., Any],
    rows: pd.DataFrame,
    in_file: bool = True,
    /,
    **columns: Any,
) -> np.ndarray:
    """Creates an element for each of pypowsybl's `rows`, and returns their labels."""
    if not len(rows):
        return np.zeros(0, dtype=int)
    plain = {
        name: values.to_numpy() if isinstance(values, pd.Series) else values
        for name, values in columns.items()
    }
    labels = np.asarray(create(net, **plain))
    ids, readable = rows.index.tolist(), rows["name"].tolist() if in_file else [None] * len(rows)
    set_columns(
        net,
        table,
        labels,
        name=np.array(ids, dtype=object),
        origin_id=np.array(ids if in_file else [None] * len(ids), dtype=object),
        description=np.array([name or None for name in readable], dtype=object),
    )
    return labels


def set_columns(net: Net, table: str, labels: np.ndarray, **columns: Any) -> None:
    """A new column is empty in the other rows."""
    frame = net[table]
    for name, given in columns.items():
        values = np.asarray(given)
        is_text = values.dtype.kind in "OU"
        if name not in frame:
            frame[name] = pd.Series([None if is_text else np.nan] * len(frame), frame.index)
        if is_text:
            frame[name] = frame[name].astype(object)
        frame.loc[labels, name] = values if values.ndim else given


def default_parameters(table: pd.DataFrame) -> dict[str, str]:
    """Of an import or export. They are spelt out, as the user's ~/.itools would otherwise replace them."""
    return {str(name): value for name, value in table["default"].items() if value not in ("", "[]")}


def with_reactance(impedance: Any, kv_squared: Any) -> Any:
    """In ohms. pandapower's power flows divide by the reactance, where pypowsybl's join the two buses."""
    least = _LEAST_REACTANCE * kv_squared
    return np.where(np.abs(impedance.imag) < least, impedance.real + 1j * least, impedance)


def renamed(rows: pd.DataFrame, remark: str) -> pd.DataFrame:
    """For the auxiliary elements that go with these."""
    return rows.set_axis([f"{name} ({remark})" for name in rows.index])


def warn_of(path: Path, ids: Iterable[str], message: str) -> None:
    if ids := list(ids):
        warn(f"{path}, {_listing(ids)}: {message}")


def refuse(path: Path, ids: Iterable[str], message: str) -> None:
    if ids := list(ids):
        raise InputError(f"{path}, {_listing(ids)}: {message}")


def _listing(ids: list[str]) -> str:
    return listing(map(repr, ids), _NAMED)
