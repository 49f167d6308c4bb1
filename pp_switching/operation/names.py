"""The names of a network's elements. In a net from an operator's file, they are the file's identifiers."""

import re
from collections.abc import Hashable
from typing import Any

from pp_switching.adapters import host_of
from pp_switching.adapters.elements import TABLES
from pp_switching.core.equipment import Split
from pp_switching.core.grid import WINDINGS, Element, element_id
from pp_switching.core.tables import describe_split

_ANY_TABLE = "|".join([*WINDINGS, *TABLES])
_LABELLED = re.compile(rf"\b({_ANY_TABLE}) (\d+)\b")
_MENTIONED = re.compile(rf"\b({_ANY_TABLE})(?: |', )(\d+)\b")


def is_from_operator(net: Any) -> bool:
    """Whether the net was read from CGMES, UCTE-DEF, PSS/E RAW or XIIDM."""
    return host_of(net).NAME == "pandapower" and bool(net.get("origin_format"))


class Names:
    """Without a network, no element has a name."""

    def __init__(self, net: Any = None) -> None:
        self._net, self._columns = net, dict[tuple[str, str], dict[Hashable, str]]()
        self.is_pypsa = net is not None and host_of(net).NAME == "pypsa"
        self.are_identifiers = net is not None and is_from_operator(net)

    def column(self, table: str, column: str = "name") -> dict[Hashable, str]:
        """By label, the entries of a pandapower table that are not empty, as text."""
        table = "trafo3w" if table in WINDINGS else table
        if (table, column) not in self._columns:
            is_there = self._net is not None and not self.is_pypsa and column in self._net.get(table, ())
            given = self._net[table][column].dropna().items() if is_there else ()
            self._columns[table, column] = {label: str(text) for label, text in given if str(text)}
        return self._columns[table, column]

    def name(self, element: Element) -> str | None:
        table, label = element
        if self.is_pypsa:
            return str(label)
        return self.column("bus" if table == "busbar" else table).get(label)

    def nested(self, value: Any) -> Any:
        """The same lists, with its name in place of each element."""
        if not isinstance(value, list | tuple):
            return value
        if len(value) == 2 and isinstance(value[0], str) and not isinstance(value[1], list | tuple):
            return self.name((value[0], value[1]))
        return [self.nested(part) for part in value]

    def words(self, element: Element) -> str:
        """``line L1`` where the file has identifiers, else ``line 7``."""
        name = self.name(element) if self.are_identifiers else None
        return element_id(element) if name is None else f"{element[0]} {name}"

    def reworded(self, text: str) -> str:
        """With identifiers for the labels. The text must hold no names, as one could look like a label."""
        if not self.are_identifiers:
            return text
        return _LABELLED.sub(lambda found: self.words((found[1], int(found[2]))), text)

    def described(self, split: Split, words: str) -> str:
        """`words` describe the split by labels, and serve where the file has no identifiers."""
        return self.reworded(describe_split(split, str(split.bus))) if self.are_identifiers else words

    def explained(self, message: str) -> str:
        """An error or a warning, followed by the identifiers of the elements that it gives by label."""
        if not self.are_identifiers:
            return message
        elements = dict.fromkeys((table, int(label)) for table, label in _MENTIONED.findall(message))
        known = [
            f"{element_id(element)} is {name!r}"
            for element in elements
            if (name := self.name(element)) is not None and repr(name) not in message
        ]
        return f"{message} In the file, {', '.join(known)}." if known else message
