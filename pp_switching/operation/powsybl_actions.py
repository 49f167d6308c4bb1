"""The rows of an action list as the JSON that PowSyBl's security analysis loads."""

from typing import Any

from pp_switching.operation.action_list import Row
from pp_switching.operation.names import Names

_VERSION = "1.2"  # of PowSyBl's format
_GENERATORS = ("gen", "sgen", "ext_grid")
_NOUNS = {"open": "opening", "close": "closing", "tap": "tap change", "redispatch": "redispatch"}


class _InexpressibleError(Exception):
    """Says why a row has no counterpart."""


def powsybl_actions(net: Any, rows: list[Row]) -> tuple[dict[str, Any], list[str]]:
    """The list, and a phrase for each action that it cannot express.

    PowSyBl takes a strategy's actions at once, so each unit appears only with its last set-point.
    """
    names, actions, lacking = Names(net), list[dict[str, Any]](), list[str]()
    last = {(row["table"], row["label"]): row for row in rows if row["action"] == "redispatch"}
    for row in rows:
        if row["action"] == "redispatch" and row is not last[row["table"], row["label"]]:
            continue
        try:
            if (action := _action(net, names, row)) is not None:
                actions.append(action)
        except _InexpressibleError as reason:
            what = row["part_of"] or f"{_NOUNS[row['action']]} of {names.words((row['table'], row['label']))}"
            lacking.append(f"the {what}, as {reason}")
    # Padded, so that sorting the ids keeps their order.
    digits = max(len(str(len(actions))), 3)
    numbered = [
        {"type": action["type"]} | action | {"id": f"{number:0{digits}} {action['id']}"}
        for number, action in enumerate(actions, 1)
    ]
    return {"version": _VERSION, "actions": numbered}, list(dict.fromkeys(lacking))


def _action(net: Any, names: Names, row: Row) -> dict[str, Any] | None:
    """None for a row that the rows after it carry out."""
    kind, table, label = row["action"], row["table"], row["label"]
    if kind == "split":
        return None
    if kind == "move":
        raise _InexpressibleError("the file has no switches for it")
    known_as = names.column(table, "origin_id").get(label)
    if known_as is None and table == "switch" and (branch := _branch_at(net, label)) is not None:
        return None if names.column(branch[0], "origin_id").get(branch[1]) else _unknown()
    if known_as is None:
        return _unknown()
    own = {"id": f"{kind} {known_as}"}
    if kind == "tap":
        return own | _tap(net, table, label, known_as, row["after"])
    if kind == "redispatch":
        return own | _set_point(table, known_as, row["after"])
    if table == "switch":
        return own | {"type": "SWITCH", "switchId": known_as, "open": kind == "open"}
    return own | {"type": "TERMINALS_CONNECTION", "elementId": known_as, "open": kind == "open"}


def _unknown() -> None:
    raise _InexpressibleError("it involves an element that the file does not have")


def _branch_at(net: Any, switch: int) -> tuple[str, int] | None:
    """A switch that the file lacks stands for a disconnected end, which closing the branch connects."""
    table = {"l": "line", "t": "trafo"}.get(net.switch.at[switch, "et"])
    return None if table is None else (table, int(net.switch.at[switch, "element"]))


def _tap(net: Any, table: str, label: int, known_as: str, position: float) -> dict[str, Any]:
    if table != "trafo":
        raise _InexpressibleError("it is not known which winding of the file has the tap changer")
    return {
        "type": "PHASE_TAP_CHANGER_TAP_POSITION",
        "transformerId": known_as,
        "tapPosition": round(position),
        "relativeValue": False,
    }


def _set_point(table: str, known_as: str, injection: float) -> dict[str, Any]:
    if table in _GENERATORS:
        unit = {"type": "GENERATOR", "generatorId": known_as, "activePowerRelativeValue": False}
        return unit | {"activePowerValue": injection}
    if table == "load":
        return {"type": "LOAD", "loadId": known_as, "relativeValue": False, "activePowerValue": -injection}
    raise _InexpressibleError("the security analysis moves only generators and loads")
