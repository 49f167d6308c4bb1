"""The options' lists of elements, from identifiers, names and files to (table, label) pairs."""

import difflib
import os
import re
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, Sequence
from numbers import Number
from typing import Any

import numpy as np
import pandas as pd

from pp_switching.adapters import host_of
from pp_switching.adapters.files.delimited import heading_key, tidy_text
from pp_switching.adapters.files.lists import from_rows, read_list
from pp_switching.adapters.files.source import as_path
from pp_switching.core.grid import BUS_TABLES, WINDINGS, Element
from pp_switching.core.options import MESHED, N_1
from pp_switching.core.permitted import Lists, NamedAction, Permitted, Setting, UsageLimit
from pp_switching.core.values import is_list
from pp_switching.errors import warn

TRANSFORMERS = ("trafo", "trafo3w", "Transformer")
_BRANCHES = ("line", "impedance", "switch", "tcsc", "Line", *TRANSFORMERS)
_UNITS = (
    *(
        "dcline",
        "gen",
        "sgen",
        "ext_grid",
        "load",
        "storage",
        "shunt",
        "ward",
        "xward",
        "motor",
        "svc",
        "ssc",
    ),
    *(
        "asymmetric_load",
        "asymmetric_sgen",
        "Generator",
        "Load",
        "StorageUnit",
        "Store",
        "Link",
        "ShuntImpedance",
        "Process",
    ),
)
_EVERY = (*BUS_TABLES, *_BRANCHES, *_UNITS)
TABLES = tuple(table for table in _EVERY if table.islower())
"""Of a pandapower net, those whose elements an answer can name. PyPSA's have capitals."""
KIN = {"impedance": "line", "sgen": "gen"}
"""The same element of an operator's file may be in either table, by its values in that hour."""
_ANY_TABLE = "|".join([*WINDINGS, *_EVERY])
_SPELLING = re.compile(rf"({_ANY_TABLE})([: ])(.+)")
_BEFORE_A_TABLE = re.compile(rf"\+(?=(?:{_ANY_TABLE})(?::| -?\d))")
_WHOLE_NUMBER = re.compile(r"-?\d+")
# The columns in which text is looked for, until one has it.
_COLUMNS = ("origin_id", "name", "hvdc_link", "origin_id_from", "origin_id_to", "description")
_PLAIN_LISTS = {
    **dict.fromkeys(("switchable", "closable", "initial_open", "opened", "closed"), _BRANCHES),
    "shiftable": TRANSFORMERS,
    "splittable": BUS_TABLES,
}
_BY_ELEMENT = {
    **dict.fromkeys(("emergency_rating", "curative_rating", "rating_factor"), _BRANCHES),
    "taps": TRANSFORMERS,
}
_ACTIONS = ("open", "close", "tap")
_SUGGESTED = 5


def _is_pair(item: Any) -> bool:
    """A table and a label, as against two identifiers."""
    if not (isinstance(item, tuple | list) and len(item) == 2 and isinstance(item[0], str)):
        return False
    return isinstance(item[1], Number) or (isinstance(item[1], str) and item[0] in (*_EVERY, *WINDINGS))


class Elements:
    """Looks elements up in one network. What it cannot find is left out, and gathered in `faults`.

    A value of a form that it does not know is handed on as it is, for `Options` to refuse.
    """

    def __init__(self, net: Any, encoding: str | None = None, as_flags: bool = False) -> None:
        self._net, self._encoding, self._as_flags = net, encoding, as_flags
        self._is_pypsa = host_of(net).NAME == "pypsa"
        self._has_identifiers = not self._is_pypsa and bool(net.get("origin_format"))
        self._indexes: dict[tuple[str, str], dict[str, list[tuple[str, Hashable]]]] = {}
        self._contingencies: dict[str, list[Any]] = {}  # by the names that their list gives them
        self._option = ""
        self.faults: list[str] = []
        self.unknown: dict[tuple[str, str], str] = {}  # by option and name, the faults of what the net lacks
        self.labelled: dict[Element, str] = {}  # those given by their labels, with the option

    def resolved(self, keywords: Mapping[str, Any]) -> dict[str, Any]:
        """The same keywords, with a pair for each element. Resolving them again changes nothing."""
        readers: dict[str, Callable[[Any], Any]] = {
            "contingencies": self._outages,
            "monitored": self._monitored,
        }
        readers |= {"permitted": self._permitted} | dict.fromkeys(_PLAIN_LISTS, self._plain)
        found = dict(keywords)
        for self._option, read in readers.items():
            if (value := keywords.get(self._option)) is None or isinstance(value, Permitted):
                continue
            is_word = isinstance(value, str) and value in (N_1, MESHED, "all")
            if not is_word and (self._is_file(value) or (isinstance(value, str) and self._is_element(value))):
                value = [value]
            found[self._option] = read(value) if is_list(value) else value
        for self._option, tables in _BY_ELEMENT.items():
            if isinstance(given := keywords.get(self._option), Mapping | pd.Series):
                found[self._option] = self._by_element(given, tables)
        splits: Any = keywords.get("splits")
        if is_list(splits) and not (self._is_pypsa or isinstance(splits, Mapping)):
            self._option = "splits"
            found["splits"] = [self._split(one) if isinstance(one, Mapping) else one for one in splits]
        return found

    def _by_element(self, given: Mapping[Any, Any] | pd.Series, tables: Sequence[str]) -> dict[Any, Any]:
        values: dict[Any, Any] = {}
        for key, value in given.items():
            for element in self._find(key, tables):
                if element in values and not np.array_equal(values[element], value):
                    self._fault(key, "has another value under another of its names. Give it once.")
                values[element] = value
        if tables is not _BRANCHES:
            return values
        # A winding's own value goes before that of its transformer.
        return {part: values.get(part, values[whole]) for whole in values for part in self._windings([whole])}

    def _split(self, split: Mapping[str, Any]) -> dict[str, Any]:
        found = dict(split)
        if isinstance(bus := split.get("bus"), str):
            found["bus"] = next((label for _, label in self._by_name("bus", bus, bus)), bus)
        if is_list(split.get("moved")):
            found["moved"] = [element for item in split["moved"] for element in self._find(item, _EVERY)]
        return found

    def _is_file(self, item: Any) -> bool:
        if not isinstance(item, str):
            return isinstance(item, os.PathLike)
        is_path = item.lower().endswith((".csv", ".tsv", ".txt", ".json"))
        return (is_path or (os.sep in item and os.path.isfile(item))) and not self._is_element(item)

    def _is_element(self, text: str) -> bool:
        return bool(self._named(text, _EVERY) or re.match(rf"(?:{_ANY_TABLE})(?::| -?\d)", text))

    def _items(self, value: Any) -> Iterator[Any]:
        """With the `Lists` that each file or table holds in its place."""
        for item in [value] if isinstance(value, pd.DataFrame) else value:
            if isinstance(item, pd.DataFrame):
                table = item.rename(columns=lambda name: heading_key(str(name))).astype(object)
                yield from_rows(table.where(table.notna(), "").to_dict("records"), self._option, self._option)
            elif self._is_file(item):
                yield read_list(as_path(item), self._option, self._encoding, self._is_element)
            else:
                yield item

    def _plain(self, value: Any) -> list[Any]:
        items = (
            one
            for item in self._items(value)
            for one in (item.elements if isinstance(item, Lists) else [item])
        )
        if self._option != "splittable":
            return [element for item in items for element in self._find(item, _PLAIN_LISTS[self._option])]
        found = [bus for item in items for bus in self._buses(item)]
        return [bus[1] if _is_pair(bus) and bus[0] in BUS_TABLES else bus for bus in found]

    def _buses(self, item: Any) -> list[Any]:
        """Here the table may be left out before a label."""
        if isinstance(item, str) and not self._is_pypsa and re.fullmatch(r"(name=.+|(label=)?-?\d+)", item):
            return self._in_table("bus", item, item)
        return self._find(
            ("bus", item) if isinstance(item, Number) and not self._is_pypsa else item, BUS_TABLES
        )

    def _outages(self, value: Any) -> list[Any]:
        entries: list[tuple[str, Any]] = list(value.items()) if isinstance(value, Mapping) else []
        for item in () if entries else self._items(value):
            entries += item.contingencies if isinstance(item, Lists) else [("", item)]
        found = []
        for name, entry in entries:
            if name and is_list(entry) and not len(entry):
                self._fault(name, "loses no element. Give it one, or leave it out.")
            elif (lost := self._lost(entry)) or (is_list(entry) and not len(entry)):
                self._contingencies[name] = lost
                is_alone = len(lost) == 1 and (
                    _is_pair(entry) or not is_list(entry) or isinstance(entry[0], str)
                )
                found.append(lost[0] if is_alone else lost)
        return found

    def _lost(self, entry: Any) -> list[Any]:
        """All that one contingency loses."""
        lost: list[Any] = []
        for item in entry if isinstance(entry, list | tuple) and not _is_pair(entry) else [entry]:
            if not isinstance(item, str):
                lost += self._find(item, _EVERY)
                continue
            is_one_name = (match := _SPELLING.fullmatch(item)) and self._labels(
                match[1], "name", match[3].removeprefix("name=")
            )
            for part in [item] if is_one_name or not match else _BEFORE_A_TABLE.split(item):
                lost += self._find(part, _EVERY)
        return lost

    def _monitored(self, value: Any) -> list[Any]:
        found: list[Any] = []
        for item in self._items(value):
            for entry in item.monitored if isinstance(item, Lists) else [item]:
                if _is_pair(entry) or not (isinstance(entry, list | tuple) and len(entry) == 2):
                    found += self._windings(self._find(entry, _BRANCHES))
                    continue
                name = entry[1][0] if isinstance(entry[1], list) and len(entry[1]) == 1 else entry[1]
                is_named = isinstance(name, str) and name and name in self._contingencies
                lost = self._contingencies[name] if is_named else self._lost(entry[1] or [])
                branches = self._windings(self._find(entry[0], _BRANCHES))
                found += [(branch, lost) for branch in branches if lost or not entry[1]]
        return found

    @staticmethod
    def _windings(branches: Iterable[Any]) -> list[Any]:
        return [
            part
            for one in branches
            for part in (
                [(name, one[1]) for name in WINDINGS] if _is_pair(one) and one[0] == "trafo3w" else [one]
            )
        ]

    def _permitted(self, value: Any) -> Permitted:
        actions, limits, rows = list[NamedAction](), list[UsageLimit](), list[dict[str, Any]]()
        if isinstance(value, Mapping):
            rows = [_row(one) | {"id": name} for name, settings in value.items() for one in _each(settings)]
        for item in () if isinstance(value, Mapping) else self._items(value):
            if isinstance(item, Lists):
                actions, limits = actions + item.actions, limits + item.limits
            else:
                rows.append(_row(item))
        found: dict[str, NamedAction] = {}
        for named in actions + from_rows(rows, "permitted", "permitted").actions:
            parts = [list(self._setting(setting, named)) for setting in named.settings]
            if not all(parts):  # the rest would be another action
                continue
            settings = tuple(one for part in parts for one in part)
            if len({(one.element, one.action == "tap") for one in settings}) < len(set(settings)):
                self._fault(named.name, "sets one element in two ways. Give each its own name.")
            after = named.after and tuple(tuple(self._lost(list(lost))) for lost in named.after)
            if found.setdefault(named.name, new := named._replace(settings=settings, after=after)) != new:
                self._fault(named.name, "names two actions. Give each its own name.")
        return Permitted(tuple(found.values()), tuple(limits))

    def _setting(self, setting: Setting, named: NamedAction) -> Iterator[Setting]:
        is_tap, given = setting.action == "tap", setting.element
        if is_tap and self._is_pypsa and (setting != Setting("tap", given) or not named.preventive):
            self._fault(
                named.name,
                "restricts a tap, but PyPSA's shifts are continuous. Permit the tap with no position, and "
                "set phase_shift_min and phase_shift_max.",
            )
        for element in self._find(given, TRANSFORMERS if is_tap else _BRANCHES):
            if not (_is_pair(element) and element[0] in _BRANCHES and element[1] in self._rows(element[0])):
                self._fault(element, "is no branch or switch of the network. Check its table and label.")
                continue
            table, label = element
            if table == "switch" and (code := self._net.switch.at[label, "et"]) != "b":  # at a branch's end
                table = {"l": "line", "t": "trafo"}.get(code, "trafo3w")
                label = self._net.switch.at[label, "element"]
            yield setting._replace(element=(table, label if isinstance(label, str) else int(label)))

    def _find(self, item: Any, tables: Sequence[str]) -> list[Any]:
        """One element, or both ends of an HVDC link."""
        if not isinstance(item, str):
            is_name = _is_pair(item) and isinstance(item[1], str) and item[0].islower() and not self._is_pypsa
            if is_name:
                return self._by_name(item[0], item[1], item)
            return (
                self._by_label(item[0], item[1]) if _is_pair(item) and isinstance(item[1], Number) else [item]
            )
        spelt, found = _SPELLING.fullmatch(item), self._named(item, tables)
        if spelt and (
            not found or (spelt[1] in tables and (spelt[2] == ":" or self._as_flags) and not self._is_pypsa)
        ):
            return self._in_table(spelt[1], spelt[3], item)
        if len(found) == 1 or (found and all(self._cell(end, "hvdc_link") == item.strip() for end in found)):
            return found
        if found:
            return self._ambiguous(item, found)
        for table, _ in self._named(item, _EVERY)[:1]:
            return self._fault(item, f"is in the table {table}. Name another kind of element.")
        known = (text for table in tables for text in self._index(table, "name"))
        return self._fault(item, f"is unknown.{self._suggestion(item, known, '')}")

    def _named(self, text: str, tables: Sequence[str]) -> list[Element]:
        """A bus counts only where nothing else has that name, as PyPSA often names a unit after its bus."""
        for column in _COLUMNS:
            if found := [(table, label) for table in tables for label in self._labels(table, column, text)]:
                return [element for element in found if element[0] not in BUS_TABLES] or found
        return []

    def _in_table(self, table: str, key: str, text: str) -> list[Any]:
        """`key` is a label or a name, or says which, as ``label=7`` and ``name=7`` do."""
        if self._is_pypsa and table.islower():
            return self._fault(
                text, "is not in a PyPSA network. Write the component with a capital, as Line:a."
            )
        if not table.islower():
            return [(table, key)]
        if re.fullmatch(r"label=-?\d+", key):
            return self._by_label(table, int(key.removeprefix("label=")))
        if not _WHOLE_NUMBER.fullmatch(key):
            return self._by_name(table, key.removeprefix("name="), text)
        label, named = int(key), self._labels(table, "name", key)
        if named and named != [label] and label not in self._rows(table):
            if not self._has_identifiers:
                warn(
                    f"No {table} has the label {key}, so {self._flag} takes {table} {named[0]}, of that name."
                )
            return self._by_name(table, key, text)
        if named and named != [label] and self._has_identifiers:  # elsewhere, a number is the label
            return self._fault(
                text,
                f"is ambiguous: one {table} has the identifier {key}, and another has that label. "
                f"Write {table}:name={key} for the first, or {table}:label={key} for the second.",
            )
        return self._by_label(table, label)

    def _by_label(self, table: str, label: Hashable) -> list[Any]:
        self.labelled[table, label] = self._flag
        return [(table, label)]

    def _by_name(self, table: str, name: str, given: Any) -> list[Any]:
        kin = [one for pair in KIN.items() if table in pair and self._has_identifiers for one in pair]
        if found := self._named(name, kin or [table]):
            return found if len(found) == 1 else self._ambiguous(given, found)
        remedy = self._suggestion(name, self._index(table, "name"), f"{table}:")
        for other, _ in self._named(name, _EVERY)[:1]:
            remedy = f" That name is in the table {other}, so it is written {other}:{name}."
        return self._fault(given, f"is unknown: no {table} is named {name!r}.{remedy}")

    def _ambiguous(self, given: Any, found: list[Element]) -> list[Any]:
        choices = ", ".join(
            f"{table}:{'label=' * table.islower()}{label}" for table, label in found[:_SUGGESTED]
        )
        return self._fault(given, f"is ambiguous: {len(found)} have that name. Choose one of {choices}.")

    def _suggestion(self, text: str, known: Iterable[str], prefix: str) -> str:
        close = difflib.get_close_matches(text, list(known), n=1) if len(self.faults) < _SUGGESTED else []
        return f" Did you mean {prefix + close[0]!r}?" if close else " Write it as the network has it."

    @property
    def _flag(self) -> str:
        return f"--{self._option.replace('_', '-')}" if self._as_flags else self._option

    def _fault(self, given: Any, fault: str) -> list[Any]:
        message = f"{self._flag} has {given!r}, which "
        if not any(known.startswith(message) for known in self.faults):
            self.faults.append(message + fault)
            if fault.startswith("is unknown"):
                self.unknown[self._flag, repr(given)] = message + fault
        return []

    def _rows(self, table: str) -> pd.Index:
        """Its labels; none if the table is another host's."""
        if self._is_pypsa:
            is_there = table in self._net.all_components
            return self._net.c[table].static.index.unique(-1) if is_there else pd.Index([])
        table = "trafo3w" if table in WINDINGS else table
        return self._net[table].index if table in self._net else pd.Index([])

    def _cell(self, element: Element, column: str) -> str:
        table: Any = self._net.get(element[0], ()) if not self._is_pypsa else ()
        text = table[column].get(element[1]) if column in table else None
        return text if isinstance(text, str) else ""

    def _index(self, table: str, column: str) -> dict[str, list[tuple[str, Hashable]]]:
        """The texts of a column with their labels, by what a CSV file would make of the text."""
        if (table, column) not in self._indexes:
            texts: Iterable[tuple[Hashable, Any]] = ()
            if self._is_pypsa:
                texts = self._rows(table).to_series().items() if column == "name" else ()
            elif column in (rows := self._net.get("trafo3w" if table in WINDINGS else table, ())):
                texts = rows[column].dropna().items()
            index = self._indexes[table, column] = defaultdict(list)
            for label, text in texts:
                index[tidy_text(str(text))].append((str(text), label))
            index.pop("", None)
        return self._indexes[table, column]

    def _labels(self, table: str, column: str, text: str) -> list[Hashable]:
        """Fixed-width formats pad their identifiers with spaces, which may be left out."""
        alike = self._index(table, column).get(tidy_text(text), [])
        return [label for known, label in alike if known == text] or [label for _, label in alike]


def _each(settings: Any) -> list[Any]:
    """The settings of one named action, which may be a single one, or a dict of them by element."""
    if isinstance(settings, Mapping) and "element" not in settings:
        return [(to, one) if isinstance(to, str) else ("tap", one, to) for one, to in settings.items()]
    is_one = (
        isinstance(settings, Mapping) or not is_list(settings) or _is_pair(settings) or _is_setting(settings)
    )
    return [settings] if is_one else list(settings)


def _is_setting(item: Any) -> bool:
    return (
        isinstance(item, tuple | list)
        and len(item) in (2, 3)
        and isinstance(item[0], str)
        and item[0] in _ACTIONS
    )


def _row(item: Any) -> dict[str, Any]:
    """As in a CSV file. An element by itself is opened."""
    if isinstance(item, Mapping):
        return {heading_key(str(name)): value for name, value in item.items()}
    if isinstance(item, tuple | list) and not _is_pair(item):
        return dict(zip(("action", "element", "tap"), item, strict=False))
    return {"element": item}
