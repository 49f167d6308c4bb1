"""The flags that stand for options of `run_ots`, and the elements that they give by label or by name."""

import argparse
import difflib
import re
from collections.abc import Callable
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
        return [label for label, known in names.items() if known == name] or [
            label for label, known in names.items() if known.strip() == name.strip()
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
        if other := next((each for each in TABLES if self._named(each, name)), None):
            remedy = f"That name is in the table {other}, so it is written {other}:{name}."
        elif close := difflib.get_close_matches(name, self._names.column(table).values(), n=1):
            remedy = f"Did you mean {table + ':' + close[0]!r}?"
        else:
            remedy = f"Write its name as the file has it, or its label, as {table}:7."
        raise self._error(text, f"is unknown: no {table} is named {name!r}. {remedy}")

    def _error(self, text: str, fault: str) -> InputError:
        return InputError(f"{self._flag} has {text!r}, which {fault}")


def _element(parse: Callable[[str], Any], what: str, word: str | None, *more: str) -> Callable[[str], Any]:
    """Checks only the spelling, as a name cannot be looked up before the file is read."""

    def read(text: str) -> Any:
        try:
            return text.lower() if text.lower() in (word, *more) else parse(text)
        except ValueError:
            raise argparse.ArgumentTypeError(
                f"{text!r} is not {what}. Write its table and its label or name, as line:7, line:NAME or, "
                f"for PyPSA, Line:a.{f' Or write {word}.' if word else ''}"
            ) from None

    return read


def _positions(text: str) -> range:
    match = re.fullmatch(r"(\d+)(?::(\d+))?", text)
    if match is None or (match[2] and int(match[2]) <= int(match[1])):
        raise argparse.ArgumentTypeError(
            f"{text!r} is not a range. Write 0 for the first, or 0:24 for the first 24."
        )
    return range(int(match[1]), int(match[2] or int(match[1]) + 1))


def _flag(kind: Any, metavar: str | None, text: str, **more: Any) -> dict[str, Any]:
    return {"type": kind, "metavar": metavar, "help": text, **more}


def _choice(choices: tuple[str, ...], text: str) -> dict[str, Any]:
    return _flag(str, None, text, choices=choices)


def _switch(text: str) -> dict[str, Any]:
    return {"action": "store_const", "const": True, "help": text}


def _list(kind: Any, metavar: str, text: str) -> dict[str, Any]:
    return _flag(kind, metavar, text, nargs="+", action="extend")


def _branches(text: str, word: str | None = None) -> dict[str, Any]:
    return _list(_element(parse_element, "a branch", word), "BRANCH", text)


SWITCHED = "what may be switched"
# Each flag is the option of `run_ots` with the same name.
OPTIONS: dict[str, dict[str, dict[str, Any]]] = {
    "what is minimised": {
        "objective": _choice(
            ("cost", "redispatch", "overload"),
            "cost is the cost of generation (default); redispatch is the cost of moving units from their "
            "set-points; overload is the MW above the ratings with all units at their set-points, and needs "
            "no costs in the file",
        ),
        "overload_cost": _flag(float, "PRICE", "allow overloads, and charge this price for each MW of them"),
        "switching_cost": _flag(float, "COST", "charge this much for each action"),
        "keep_savings": _flag(
            float,
            "FRACTION",
            "take the fewest actions that keep this share of the best savings, such as 0.95",
        ),
    },
    SWITCHED: {
        "max_open": _flag(int, "J", "take at most this many actions: openings, closings and splits"),
        "exact_open": _flag(int, "J", "take exactly this many actions"),
        "switchable": _branches("the branches that may be opened, or none (default: all)", "none"),
        "closable": _branches("what may be closed, as line:7 or the coupler switch:12, or all", "all"),
        "splittable": _list(str, "BUS", "the buses that may be split into two busbars, or all"),
        "max_splits": _flag(int, "N", "split at most this many buses"),
        "shiftable": _branches("the phase shifters whose taps may move, as trafo:0, or all", "all"),
        "new_bridges": {
            "action": argparse.BooleanOptionalAction,
            "help": "whether the actions may leave a part of the grid hanging on a single branch "
            "(default: they may)",
        },
    },
    "outages that the grid must survive": {
        "contingencies": _list(
            _element(parse_outage, "a contingency", "n-1", "n-1-meshed"),
            "OUTAGE",
            "n-1 for the loss of any one branch, n-1-meshed for that of any that is no bridge, or a list of "
            "branches, units and buses, as line:7 gen:3 "
            "bus:5; elements that are joined by +, as line:7+line:8, are lost together",
        ),
        "emergency_rating": _flag(
            float,
            "FACTOR",
            "after an outage, a branch may carry its rating times this factor (default: the "
            "emergency ratings of an operator's file, else 1)",
        ),
    },
    "power flow model": {
        "power_flow": _choice(
            ("dc", "ac"),
            "dc is the linear model (default); ac adds losses, voltages and reactive power, and needs "
            "pp_switching[ac]",
        ),
        "ac_limit": _choice(("current", "power"), "whether a rating limits current or apparent power in AC"),
        "reactive_limits": {
            "action": argparse.BooleanOptionalAction,
            "help": "whether a generator at a reactive limit gives up its voltage in an AC power flow "
            "(default: it does)",
        },
        "ac_check": _switch("optimise in DC, but reject answers that add a violation in an AC power flow"),
    },
    "limits on voltage angles, in radians": {
        "angle_limit": _flag(float, "RAD", "the largest angle at any bus"),
        "angle_diff_limit": _flag(float, "RAD", "the largest angle across a closed branch"),
        "reclose_angle_limit": _flag(
            float, "RAD", "the largest angle across an opened branch, so that it can be closed again"
        ),
        "network_angle_limits": _switch("enforce the angle limits that the file gives"),
    },
    "how the answer is searched for": {
        "method": _choice(
            ("auto", "search", "exact", "sequential"),
            "auto searches and then tries to prove the answer optimal (default); search only searches; exact "
            "uses the MILP solver; sequential adds a few actions at a time",
        ),
        "step": _flag(int, "K", "the number of actions that --method sequential adds at a time"),
        "time_limit": _flag(
            float, "SECONDS", "stop each optimisation after this long (default: 60; demo: 15)"
        ),
        "work_limit": _flag(
            float, "WORK", "stop after this much work, which gives the same answer on any machine"
        ),
        "mip_gap": _flag(float, "FRACTION", "the relative gap that counts as optimal (default: 1e-4)"),
        "seed": _flag(int, "N", "the seed of the search's random choices"),
        "threads": _flag(int, "N", "the number of threads for each optimisation"),
        "solver_name": _flag(str, "NAME", "the MILP solver, by its name in linopy (default: highs)"),
    },
    "snapshots and other settings of PyPSA networks": {
        "snapshots": _flag(
            _positions, "FROM[:TO]", "the snapshots to use, by position: 0 is the first, 0:24 the first 24"
        ),
        "topology": _choice(
            ("shared", "per_snapshot"), "one topology for all snapshots (default), or one for each"
        ),
        "change_cost": _flag(float, "COST", "charge this much each time that a branch changes its status"),
        "max_changes": _flag(int, "N", "allow at most this many changes of status"),
        "min_duration": _flag(int, "N", "a branch keeps a new status for at least this many snapshots"),
        "initial_open": _branches("the branches that are switched before the first snapshot"),
        "transmission_losses": _flag(int, "SEGMENTS", "model losses, with this many linear segments"),
        "multi_investment_periods": _switch("optimise over the network's investment periods"),
        "linearized_unit_commitment": _switch("let a unit be committed in part"),
    },
}
