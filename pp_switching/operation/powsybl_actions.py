"""The rows of an action list, and remedies, as the JSON that PowSyBl's security analysis loads."""

from collections.abc import Iterable
from typing import Any

from pp_switching.core.grid import Element
from pp_switching.operation.names import Names
from pp_switching.operation.switching_order import Row

_VERSION = "1.2"  # of PowSyBl's format
_GENERATORS = ("gen", "sgen", "ext_grid")
_NOUNS = {"open": "opening", "close": "closing", "tap": "tap change", "redispatch": "redispatch"}


class _InexpressibleError(Exception):
    """Says why a row has no counterpart."""


def powsybl_actions(
    net: Any, rows: list[Row], names: Names | None = None
) -> tuple[dict[str, Any], list[str]]:
    """The list, and phrases that name the actions which it cannot express.

    PowSyBl takes a strategy's actions at once, so each unit and each switch appears only with its last row.
    """
    names, actions, lacking = names or Names(net), list[dict[str, Any]](), dict[str, dict[str, None]]()
    half_open = _with_an_open_end(net, names)
    rows = [row for row in rows if row["number"] is not None]
    last = {(row["table"], row["label"], row["action"] == "tap"): row for row in rows}
    for row in rows:
        if row["action"] != "move" and row is not last[row["table"], row["label"], row["action"] == "tap"]:
            continue
        try:
            if row["action"] == "close" and (row["table"], row["label"]) in half_open:
                raise _InexpressibleError(
                    "the security analysis does not close a branch that is open at one end"
                )
            actions.append(_action(names, row))
        except _InexpressibleError as reason:
            what = row["part_of"] or f"{_NOUNS[row['action']]} of {names.words((row['table'], row['label']))}"
            lacking.setdefault(str(reason), {})[f"the {what}"] = None
    # Padded, so that sorting the ids keeps their order.
    digits = max(len(str(len(actions))), 3)
    numbered = [
        {"type": action["type"]} | action | {"id": f"{number:0{digits}} {action['id']}"}
        for number, action in enumerate(actions, 1)
    ]
    phrases = [f"{', '.join(own)}, as {reason}" for reason, own in lacking.items()]
    return {"version": _VERSION, "actions": numbered}, phrases


def powsybl_strategies(net: Any, remedies: Iterable[Any]) -> tuple[list[dict[str, Any]], list[str]]:
    """From rows of `remedies`: the contingencies, the actions and the strategies, and what they lack."""
    names, contingencies, actions, strategies, lacking = Names(net), {}, [], [], []
    for remedy in remedies:
        lost = [remedy.outage] if isinstance(remedy.outage[0], str) else remedy.outage
        ids = list(
            dict.fromkeys(
                names.column(table, "hvdc_link").get(label) or names.column(table, "origin_id").get(label)
                for table, label in lost
            )
        )
        outage = " + ".join(known or "?" for known in ids)
        if None in ids:
            lacking.append(
                f"the outage of {' with '.join(map(names.words, lost))}, as the file has no such element"
            )
            continue
        parts = [{"type": "ID_BASED", "identifier": known} for known in ids]
        contingencies[outage] = {"type": "LIST", "contingencyId": outage, "identifierList": parts}
        name, (listed, faults) = (
            f"{outage}, remedy {remedy.rank}",
            powsybl_actions(net, remedy.operations, names),
        )
        lacking += [f"{name}, for {fault}" for fault in faults]
        if listed["actions"] and not faults:
            actions += (taken := [one | {"id": f"{name}: {one['id']}"} for one in listed["actions"]])
            step = {
                "id": name,
                "condition": {"type": "TRUE_CONDITION"},
                "actionIds": [one["id"] for one in taken],
            }
            context = {"contingencyContextType": "SPECIFIC", "contingencyId": outage}
            strategies.append({"id": name, **context, "conditionalActions": [step]})
    return [
        {
            "type": "identifier",
            "version": "1.2",
            "name": "outages",
            "identifiers": list(contingencies.values()),
        },
        {"version": _VERSION, "actions": actions},
        {"version": "1.1", "operatorStrategies": strategies},
    ], list(dict.fromkeys(lacking))


def _with_an_open_end(net: Any, names: Names) -> set[Element]:
    """The branches that the file disconnects at one end only. An auxiliary switch shows that, or a column."""
    added = net.switch[net.switch["origin_id"].isna()]
    marked = {("impedance", label) for label in names.column("impedance", "open_end")}
    return marked.union(zip(added["et"].map({"l": "line", "t": "trafo"}), added["element"], strict=True))


def _action(names: Names, row: Row) -> dict[str, Any]:
    kind, table, label = row["action"], row["table"], row["label"]
    if kind == "move":
        raise _InexpressibleError("the file has no switches there")
    if (known_as := names.column(table, "origin_id").get(label)) is None:
        raise _InexpressibleError("the file has no such element")
    entry: dict[str, Any] = {"id": f"{kind} {known_as}"}
    if kind == "tap":
        entry |= {"type": "PHASE_TAP_CHANGER_TAP_POSITION", "transformerId": known_as}
        # The winding with the phase shifter is read as the hv one.
        side = {"side": names.column(table, "origin_side_hv")[label]} if table == "trafo3w" else {}
        return entry | {"tapPosition": round(row["after"]), "relativeValue": False, **side}
    if kind == "redispatch":
        return entry | _set_point(table, known_as, row["after"])
    if table == "switch":
        return entry | {"type": "SWITCH", "switchId": known_as, "open": kind == "open"}
    return entry | {"type": "TERMINALS_CONNECTION", "elementId": known_as, "open": kind == "open"}


def _set_point(table: str, known_as: str, injection: float) -> dict[str, Any]:
    if table in _GENERATORS:
        unit = {"type": "GENERATOR", "generatorId": known_as, "activePowerRelativeValue": False}
        return unit | {"activePowerValue": injection}
    if table == "load":
        return {"type": "LOAD", "loadId": known_as, "relativeValue": False, "activePowerValue": -injection}
    raise _InexpressibleError("the security analysis moves only generators and loads")
