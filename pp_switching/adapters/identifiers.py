"""What an element is known by in other networks of the same grid, whose labels and order may differ."""

from collections import Counter
from collections.abc import Callable, Hashable, Mapping, Sequence
from numbers import Integral
from typing import Any

from pp_switching.adapters import host_of
from pp_switching.adapters.elements import KIN, TABLES
from pp_switching.core.equipment import Split
from pp_switching.core.grid import WINDINGS, Element, element_id
from pp_switching.errors import InputError

_KEYS_OF_BUSES = ("bus", "to")  # in a split or a move


class Identifiers:
    """An element's identifier is its name, in a pandapower table whose rows all have one of their own.

    Elsewhere it is the label. In an operator's file a line stays ``("line", name)`` in an hour in which it
    is converted to an impedance, and a generator ``("gen", name)`` where it is an sgen.
    """

    def __init__(self, net: Any) -> None:
        self._pypsa: Any = net if host_of(net).NAME == "pypsa" else None
        self._net: Any = net if self._pypsa is None else {}
        self._kin = KIN if self._net.get("origin_format") else {}
        self._by_label: dict[str, dict[Hashable, str]] = {}
        self._by_name: dict[str, dict[Hashable, Element]] = {}

    def of(self, element: Element) -> Element:
        name = self.name(element)
        return element if name is None else (self._kin.get(element[0], element[0]), name)

    def name(self, element: Element) -> str | None:
        return self._names(element[0]).get(element[1])

    def find(self, identifier: Element) -> Element | None:
        """The inverse of `of`. None if the network has no such element."""
        table, key = identifier
        if self._pypsa is not None:
            component = "Bus" if table == "bus" else table
            is_there = (
                component in self._pypsa.all_components and key in self._pypsa.c[component].static.index
            )
            return identifier if is_there else None
        if not isinstance(key, str):
            return identifier if key in self._rows(table) else None
        if table not in self._by_name:
            tables = [table, *(one for one, kin in self._kin.items() if kin == table)]
            self._by_name[table] = {
                name: (one, label) for one in tables for label, name in self._names(one).items()
            }
        return self._by_name[table].get(key)

    def unnamed(self) -> dict[str, set[Hashable]]:
        """By table, the labels of the elements that have no identifier but that."""
        return {table: set(self._rows(table)) - self._names(table).keys() for table in TABLES}

    def _rows(self, table: str) -> Any:
        return getattr(self._net.get("trafo3w" if table in WINDINGS else table), "index", ())

    def _names(self, table: str) -> dict[Hashable, str]:
        table = "trafo3w" if table in WINDINGS else table
        if table not in self._by_label:
            rows = self._net.get(table, ())
            given = (
                {label: str(name) for label, name in rows["name"].dropna().items()} if "name" in rows else {}
            )
            counts = Counter(given.values())
            names = {label: name for label, name in given.items() if name and counts[name] == 1}
            self._by_label[table] = names if self._kin or len(names) == len(rows) else {}
        return self._by_label[table]


def refuse_labels(labelled: Mapping[Element, str], hours: Sequence[Identifiers]) -> None:
    """Each label, which that option gives, must mean the same element in every hour."""
    for element, option in labelled.items():
        if len({names.of(element) for names in hours}) > 1:
            raise InputError(
                f"{option} knows {element_id(element)} only by its label, which is not the same element in "
                "every hour. Name it by its identifier."
            )


def mapped(value: Any, change: Callable[[Element], Any]) -> Any:
    """The same lists, dicts and splits, with each element of a pandapower net changed."""
    if isinstance(value, list | tuple):
        if len(value) == 2 and isinstance(value[0], str) and isinstance(value[1], Integral):
            return change((value[0], int(value[1]))) if value[0] in (*TABLES, *WINDINGS) else value
        return (list if isinstance(value, list) else tuple)(mapped(part, change) for part in value)
    if not hasattr(value, "items"):
        return value
    parts = {
        mapped(key, change): mapped(("bus", part), change)[1]
        if key in _KEYS_OF_BUSES
        else mapped(part, change)
        for key, part in value.items()
    }
    return Split(**parts) if isinstance(value, Split) else parts


def elements_in(value: Any) -> list[Element]:
    """Those that `mapped` would change, each once."""
    found: dict[Element, Element] = {}
    mapped(value, lambda element: found.setdefault(element, element))
    return list(found)


def identified(value: Any, names: Mapping[Element, Element]) -> Any:
    """With the identifiers that `Result.identifiers` gives."""
    return mapped(value, lambda element: names.get(element, element))
