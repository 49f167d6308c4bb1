"""Elements as flags give them, by label or by name, and as the library takes them."""

import difflib
import re
from typing import Any

from pp_switching.core.grid import Element
from pp_switching.errors import InputError, warn
from pp_switching.operation.names import TABLES, WINDINGS, Names

_SPELLING = re.compile(r"([A-Za-z]\w*)[: ](.+)")
_WHOLE_NUMBER = re.compile(r"-?\d+")
_BEFORE_A_TABLE = re.compile(rf"\+(?=(?:{'|'.join([*WINDINGS, *TABLES])})(?::| -?\d))")
_BEFORE_A_COMPONENT = re.compile(r"\+(?=[A-Z][A-Za-z]+:)")
_LISTED = 5


def parse_element(text: str) -> Element:
    """``line:7``, ``line:NAME`` or ``Line:a``. pandapower's tables are in lower case, and PyPSA's are not."""
    if (match := _SPELLING.fullmatch(text)) is None:
        raise ValueError(text)
    table, key = match.groups()
    is_number = table.islower() and _WHOLE_NUMBER.fullmatch(key) and str(int(key)) == key
    return table, int(key) if is_number else key


def parse_outage(text: str) -> Element | list[Element]:
    """Elements that are lost together are joined by ``+``, which a name may hold too."""
    joint = _BEFORE_A_TABLE if text[:1].islower() else _BEFORE_A_COMPONENT
    lost = [parse_element(part) for part in joint.split(text)]
    return lost if len(lost) > 1 else lost[0]


def _spelt(element: Element) -> str:
    return f"{element[0]}:{element[1]}"


class Elements:
    """Looks up the parsed values of one flag in the network."""

    def __init__(self, net: Any, names: Names, flag: str) -> None:
        self._net, self._names, self._flag = net, names, flag

    def element(self, given: Element) -> Element:
        table, key = given
        return table, self._label(table, str(key), _spelt(given)) if table.islower() else key

    def outage(self, given: Element | list[Element]) -> Element | list[Element]:
        if not isinstance(given, list):
            return self.element(given)
        table, _, key = "+".join(map(_spelt, given)).partition(":")
        if self._named(table, key.removeprefix("name=")):  # one name that only looks like several
            return self.element((table, key))
        return [self.element(part) for part in given]

    def bus(self, text: str) -> Any:
        """As an element, but ``bus:`` or ``Bus:`` may be left out."""
        if self._names.is_pypsa:
            return text if text in self._net.buses.index else re.sub(r"^Bus[: ]", "", text)
        is_name = not re.fullmatch(r"bus[: ]-?\d+", text) and self._named("bus", text)
        return self._label("bus", text if is_name else re.sub(r"^bus[: ]", "", text), text)

    def _label(self, table: str, key: str, text: str) -> Any:
        if re.fullmatch(r"label=-?\d+", key):
            return int(key.removeprefix("label="))
        if not _WHOLE_NUMBER.fullmatch(key):
            return self._by_name(table, key.removeprefix("name="), text)
        label, named = int(key), self._named(table, key)
        if not named or named == [label]:
            return label
        if label not in self._net["trafo3w" if table in WINDINGS else table].index:
            label = self._by_name(table, key, text)
            if not self._names.are_identifiers:
                warn(f"No {table} has the label {key}, so {self._flag} takes {table} {label}, of that name.")
        elif self._names.are_identifiers:  # elsewhere, a number has always been the label
            raise self._error(
                text,
                f"is ambiguous: one {table} has the identifier {key}, and another has that label. "
                f"Write {table}:name={key} for the first, or {table}:label={key} for the second.",
            )
        return label

    def _named(self, table: str, name: str) -> list[Any]:
        """The labels. Fixed-width formats pad their identifiers with spaces, which may be left out."""
        names = self._names.column(table)
        return [label for label, own in names.items() if own == name] or [
            label for label, own in names.items() if own.strip() == name.strip()
        ]

    def _by_name(self, table: str, name: str, text: str) -> Any:
        if len(labels := self._named(table, name)) == 1:
            return labels[0]
        if labels:
            choices = ", ".join(f"{table}:label={label}" for label in labels[:_LISTED])
            raise self._error(
                text, f"is ambiguous: {len(labels)} have that name. Choose by label, as {choices}."
            )
        if self._names.is_pypsa:
            raise self._error(
                text, "is not in a PyPSA network. Write the component with a capital, as Line:a."
            )
        if other := next((own for own in TABLES if self._named(own, name)), None):
            remedy = f"That name is in the table {other}, so it is written {other}:{name}."
        elif close := difflib.get_close_matches(name, self._names.column(table).values(), n=1):
            remedy = f"Did you mean {table + ':' + close[0]!r}?"
        else:
            remedy = f"Write its name as the file has it, or its label, as {table}:7."
        raise self._error(text, f"is unknown: no {table} is named {name!r}. {remedy}")

    def _error(self, text: str, fault: str) -> InputError:
        return InputError(f"{self._flag} has {text!r}, which {fault}")
