"""Checks on values: the lists and numbers that users pass, and whether two descriptions are the same."""

import difflib
import numbers
from collections.abc import Hashable, Iterable, Mapping
from dataclasses import fields, is_dataclass
from typing import Any

import numpy as np
import pandas as pd

from pp_switching.core.equipment import Split
from pp_switching.core.grid import BUS_TABLES, Element, element_id
from pp_switching.errors import InputError


def plain(value: Any) -> Any:
    """With lists for tuples and Python's numbers for numpy's, as JSON would give it back."""
    if isinstance(value, str):
        return str(value)
    if hasattr(value, "items"):
        return {name: plain(item) for name, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    return value.tolist() if isinstance(value, np.generic | np.ndarray) else value


def suggest(word: str, choices: Iterable[str]) -> str:
    choices = list(choices)
    close = difflib.get_close_matches(word, choices, n=1)
    return f"Did you mean {close[0]!r}?" if close else f"Choose from {', '.join(choices)}."


def is_list(value: Any) -> bool:
    return isinstance(value, Iterable) and not isinstance(value, str | bytes)


def branch_list(name: str, value: Any) -> tuple[Element, ...]:
    """Checked (table, label) pairs, each once."""
    example = 'a CSV file, or a list of names or of (table, label) pairs, such as [("line", 7)]'
    if not is_list(value):
        raise InputError(f"{name} must be {example}, not {value!r}.")
    pairs = []
    for item in value:
        is_pair = isinstance(item, tuple | list) and len(item) == 2 and isinstance(item[0], str)
        if not is_pair or not isinstance(item[1], str | numbers.Number):
            raise InputError(f"{name} must be {example}, but holds {item!r}.")
        pairs.append((item[0], item[1]))
    return tuple(dict.fromkeys(pairs))


def is_all(value: Any) -> bool:
    return isinstance(value, str) and value == "all"


def bus_list(value: Any) -> tuple[Hashable, ...]:
    """Labels, each once. A bus may also be given as a (table, label) pair."""
    if not is_list(value):
        raise InputError(f'splittable must be "all" or a list of bus labels, such as [7, 12], not {value!r}.')
    labels = []
    for item in value:
        is_pair = isinstance(item, tuple | list) and len(item) == 2 and item[0] in BUS_TABLES
        if not isinstance(label := item[1] if is_pair else item, str | numbers.Number):
            raise InputError(f"splittable must be a list of bus labels, such as [7, 12], but holds {item!r}.")
        labels.append(plain(label))
    return tuple(dict.fromkeys(labels))


def split_list(value: Any) -> list[Split]:
    """From a result's splits, from dicts with `bus` and `moved`, or from (bus, moved) pairs."""
    example = 'a list such as result.splits, or [{"bus": 7, "moved": [("line", 3), ("line", 5)]}]'
    if isinstance(value, Mapping) or not is_list(value):
        raise InputError(f"splits must be {example}, not {value!r}.")
    splits = []
    for item in value:
        if isinstance(item, Mapping) and {"bus", "moved"} <= item.keys():
            bus, moved = item["bus"], item["moved"]
        elif hasattr(item, "bus") and hasattr(item, "moved"):
            bus, moved = item.bus, item.moved
        elif isinstance(item, tuple | list) and len(item) == 2:
            bus, moved = item
        else:
            raise InputError(f"splits must be {example}, but holds {item!r}.")
        splits.append(Split(bus_list([bus])[0], branch_list("What a split has moved", moved)))
    return splits


def tap_dict(value: Any) -> dict[Element, Any]:
    """A position is a number or, for a continuous shift, one for each snapshot."""
    if not hasattr(value, "items"):
        raise InputError(f'taps must be a dict such as result.taps, or {{("trafo", 0): 3}}, not {value!r}.')
    taps = {}
    for name, position in value.items():
        (element,), values = branch_list("The keys of taps", [name]), np.asarray(position)
        if values.dtype.kind not in "iuf" or values.ndim > 1 or not np.isfinite(values).all():
            raise InputError(f"taps sets {element_id(element)} to {position!r}. Give it a finite number.")
        taps[element] = values.tolist()
    return taps


def contingency_list(value: Any) -> tuple[Any, ...]:
    """Checked elements, and tuples of those that are lost together."""
    name = 'contingencies (or "n-1", or "n-1-meshed")'
    if not is_list(value):
        return branch_list(name, value)
    entries: list[Any] = []
    for item in value:
        is_group = isinstance(item, list | tuple) and len(item) > 0 and isinstance(item[0], list | tuple)
        entries.append(branch_list(name, item) if is_group else branch_list(name, [item])[0])
    return tuple(dict.fromkeys(entries))


def monitored_list(value: Any) -> tuple[Any, ...]:
    """Checked branches, and pairs of a branch and the elements that are lost, which are none with all in."""
    if not is_list(value):
        return branch_list("monitored", value)
    entries: list[Any] = []
    for item in value:
        if isinstance(item, list | tuple) and len(item) == 2 and isinstance(item[0], list | tuple):
            (lost,) = contingency_list([item[1]]) if item[1] else [()]
            entries.append(
                (*branch_list("monitored", item[:1]), (lost,) if lost and isinstance(lost[0], str) else lost)
            )
        else:
            entries += branch_list("monitored", [item])
    return tuple(dict.fromkeys(entries))


def whole_number(name: str, value: Any, least: int) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or value % 1 != 0 or value < least:
        raise InputError(f"{name} must be a whole number of at least {least}, not {value!r}.")
    return int(float(value)) if not isinstance(value, numbers.Integral) else int(value)


def same(first: Any, second: Any, *but: str) -> bool:
    """Exactly, through dataclasses and containers, with NaN equal to NaN. `but` names fields to pass over.

    Objects that cannot be compared count as different.
    """
    if first is second:
        return True
    if type(first) is not type(second):
        return False
    if is_dataclass(first):
        names = (field.name for field in fields(first) if field.name not in but)
        return all(same(getattr(first, name), getattr(second, name)) for name in names)
    if isinstance(first, np.ndarray | float | np.floating):
        return np.array_equal(first, second, equal_nan=np.asarray(first).dtype.kind in "fc")
    if isinstance(first, pd.Index | pd.Series | pd.DataFrame):
        return bool(first.equals(second))
    if isinstance(first, dict):
        return same(list(first.items()), list(second.items()))
    try:
        if first == second:
            return True
    except ValueError:  # a container of arrays
        pass
    return isinstance(first, list | tuple) and len(first) == len(second) and all(map(same, first, second))
