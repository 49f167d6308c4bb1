"""Lists of contingencies, of monitored branches and of permitted actions, from CSV and JSON files.

They give elements as the file writes them. `adapters.elements` looks those up in a network.
"""

import json
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Any

from pp_switching.adapters.files.delimited import HEADER_WITHIN, heading_key, read_rows
from pp_switching.adapters.files.powsybl.crac import add_crac
from pp_switching.adapters.files.source import as_input_error, read_text
from pp_switching.core.permitted import Lists, NamedAction, Setting
from pp_switching.errors import InputError, refuse_all, warn

Row = Mapping[str, Any]

_ELEMENT = ("element", "element id", "branch", "branch id", "line", "switch", "bus", "identifier")
_OUTAGE = ("contingency", "contingency id", "outage")
_NAME = ("id", "name")
_POSITION = ("tap", "position", "after")


def read_list(path: Path, option: str, encoding: str | None, is_element: Callable[[str], bool]) -> Lists:
    """For this option. `is_element` tells a first row of data from a heading."""
    if path.suffix.lower() == ".json":
        lists = _from_json(path, encoding)
    else:
        lists = from_rows(_rows(path, encoding, is_element), option, str(path))
    held = {"contingencies": lists.contingencies, "monitored": lists.monitored, "permitted": lists.actions}
    if unused := "; ".join(lists.unused[option]):
        warn(f"{path} holds what {option} does not use: {unused}.")
    if not held.get(option, lists.elements):
        raise InputError(f"{path} holds nothing for {option}. Give another file, or leave {option} out.")
    return lists


def _rows(path: Path, encoding: str | None, is_element: Callable[[str], bool]) -> list[Row]:
    rows = read_rows(path, encoding)
    for at, row in enumerate(rows.cells[:HEADER_WITHIN]):
        if any(map(is_element, row)):
            break
        if not {*_ELEMENT, *_OUTAGE, *_NAME, "label"}.isdisjoint(headings := list(map(heading_key, row))):
            rows.check_headings(headings)
            return [dict(zip(headings, row, strict=True)) for row in rows.from_header(at).cells[1:]]
    cells = [row for row in rows.cells if not row[0].startswith("# ")]
    if any(any(row[1:]) for row in cells):
        raise InputError(f"{path} has several columns. Head the one that names the elements 'element'.")
    return [{"element": row[0]} for row in cells]


def _cell(row: Row, headings: Iterable[str]) -> Any:
    return next((row[heading] for heading in headings if heading in row), "")


def from_rows(rows: Iterable[Row], option: str, source: str) -> Lists:
    """The rows have their `heading_key`s. Those that name the same contingency or action belong together."""
    lists, groups, faults = Lists(), defaultdict(list), []
    for number, row in enumerate(rows):
        columns = [heading for heading in (*_ELEMENT, *_OUTAGE, *_NAME) if heading in row]
        element = _cell(row, columns[:1])
        if row.get("table") and row.get("label", "") != "":
            element = f"{row['table']}:{row['label']}"
        elif columns and row.get("table") and isinstance(element, str):
            element = f"{row['table']}:{element}"
        if element == "":
            faults.append(f"The row {', '.join(map(str, row.values()))!r} of {source} names no element.")
            continue
        # Beside a column of outages, an id only numbers the rows.
        others = columns if "label" in row else columns[1:] if columns[0] in _ELEMENT else []
        naming = _NAME if option == "permitted" else ("id", *_OUTAGE)
        name = str(_cell(row, (one for one in others if one in naming)))
        lists.elements.append(element)
        outage = _cell(row, (one for one in others if one in _OUTAGE))
        lists.monitored.append((element, [outage]) if outage != "" else element)
        if option == "permitted":
            if outage != "":
                raise InputError(
                    f"{source} ties its actions to outages, which only a CRAC can. Drop that column to "
                    "permit them everywhere, and give the settings of one action the same id."
                )
            try:
                element = _setting(str(row.get("action", "open")).lower(), element, _cell(row, _POSITION))
            except ValueError:
                faults.append(
                    f"The row {', '.join(map(str, row.values()))!r} of {source} is no setting. Its action "
                    "must be open, close or tap, and only a tap has a position, which is a whole number."
                )
                continue
        groups[name or number].append(element)
    refuse_all(faults)
    if option == "permitted":
        lists.actions = [
            NamedAction(name if isinstance(name, str) else _name_of(settings[0]), tuple(settings))
            for name, settings in groups.items()
        ]
    else:
        lists.contingencies = [(name if isinstance(name, str) else "", lost) for name, lost in groups.items()]
    return lists


def _setting(action: str, element: Any, position: Any) -> Setting:
    if action in ("open", "close", "tap") and position in ("", None):
        return Setting(action, element)
    if action != "tap" or not (tap := float(str(position).replace(",", "."))).is_integer():
        raise ValueError(action)
    return Setting(action, element, (tap, tap))


def _name_of(setting: Setting) -> str:
    element, tap = setting.element, setting.positions[0]
    words = element if isinstance(element, str) else " ".join(map(str, element))
    return f"{setting.action} {words}" + ("" if tap is None else f" to {tap:g}")


def _from_json(path: Path, encoding: str | None) -> Lists:
    lists = Lists()
    with as_input_error(f"{path} is damaged, or is no list of PowSyBl's and no CRAC", "Export it again."):
        content = json.loads(read_text(path, encoding))
        if isinstance(content, list) and all(isinstance(item, str) for item in content):
            return from_rows(({"element": item} for item in content), "", str(path))
        if isinstance(content, list):
            _add_monitors(lists, content)
        elif content.get("type") == "CRAC":
            add_crac(lists, path, content)
        elif "actions" in content:
            _add_actions(lists, content["actions"])
        else:
            _add_contingencies(lists, path, content)
    return lists


def _add_contingencies(lists: Lists, path: Path, content: Row) -> None:
    if (kind := content.get("type", "default")) == "list":
        for part in content["contingencyLists"]:
            _add_contingencies(lists, path, part)
    elif kind == "default":
        for one in content["contingencies"]:
            lists.contingencies.append((one["id"], [element["id"] for element in one["elements"]]))
    elif kind == "identifier":
        for one in content["identifiers"]:
            lost = [part["identifier"] for part in one.get("identifierList", [one])]
            lists.contingencies.append((one.get("contingencyId", ""), lost))
    else:
        raise InputError(f"{path} chooses its contingencies by the rule {kind!r}. List them by identifier.")


def _add_monitors(lists: Lists, monitors: list[Row]) -> None:
    for monitor in monitors:
        context = monitor["contingencyContext"]
        lost = {"NONE": [], "SPECIFIC": [context.get("contingencyId")]}.get(context["contextType"])
        for branch in (*monitor.get("branchIds", ()), *monitor.get("threeWindingsTransformerIds", ())):
            lists.monitored.append(branch if lost is None else (branch, lost))
    levels = (level for monitor in monitors for level in monitor.get("voltageLevelIds", ()))
    lists.leave_out("monitored", "voltage levels", levels)


def _add_actions(lists: Lists, actions: list[Row]) -> None:
    others = []
    for action in actions:
        settings = [_powsybl_setting(part) for part in action.get("actions", [action])]
        if all(settings):
            lists.actions.append(NamedAction(action["id"], tuple(filter(None, settings))))
        else:
            others.append(action["id"])
    lists.leave_out("permitted", "actions that set more than switches, branches and phase shifters", others)


def _powsybl_setting(action: Row) -> Setting | None:
    if action["type"] in ("SWITCH", "TERMINALS_CONNECTION"):
        return Setting("open" if action["open"] else "close", action.get("switchId") or action["elementId"])
    if action["type"] != "PHASE_TAP_CHANGER_TAP_POSITION":
        return None
    span = {"steps" if action.get("relativeValue") else "positions": (action["tapPosition"],) * 2}
    return Setting("tap", action["transformerId"], **span)
