"""A result's actions as a CSV or JSON file, and beside it as the JSON of PowSyBl's security analysis."""

import contextlib
import json
import os
from collections.abc import Iterable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import pandas as pd

from pp_switching.core.clock import Clock
from pp_switching.core.grid import Element
from pp_switching.core.options import Options
from pp_switching.core.values import plain
from pp_switching.errors import InputError, warn
from pp_switching.market.figures import contingency_id
from pp_switching.operation.action_list import Order, Ordered, list_actions
from pp_switching.operation.curative_orders import curative_orders
from pp_switching.operation.names import Names, is_from_operator
from pp_switching.operation.plan import origin_of_plan
from pp_switching.operation.switching_order import COLUMNS, Row
from pp_switching.result import Result
from pp_switching.runtime.atomic import check_file_destination, drafted, write_csv
from pp_switching.runtime.quiet import keeping_warning_filters

FORMAT_VERSION = 1
_POWSYBL_SUFFIX = ".powsybl.json"
_OF_REMEDIES = (".contingencies.json", _POWSYBL_SUFFIX, ".strategies.json")
_VERSION = "1.2"  # of PowSyBl's format
_GENERATORS = ("gen", "sgen", "ext_grid")
_NOUNS = {"open": "opening", "close": "closing", "tap": "tap change", "redispatch": "redispatch"}


@dataclass(frozen=True, eq=False)
class ActionList:
    """What `write_actions` wrote.

    Attributes:
        table: The rows of the file, in the order in which to carry them out.
        order: ``"safe"``; ``"conditional"`` if units must move at the same time as a switching action;
            ``"not safe"`` if several switching actions must be taken at once, or if they do harm in the AC
            power flow; or ``"not checked"`` if no plan can be made for the result.
        note: What that verdict means for this result, and what the rows leave out.
        path: The CSV or JSON file.
        powsybl_path: PowSyBl's action list, or None if none was written.
        curative_paths: With `curative`, the file of those actions and PowSyBl's operator strategies.
    """

    table: pd.DataFrame
    order: Order
    note: str
    path: Path
    powsybl_path: Path | None
    curative_paths: list[Path] = field(default_factory=list)


def action_paths(net: Any, path: str | os.PathLike[str], of_remedies: bool = False) -> list[Path]:
    """The user's file and, for a net from an operator's file, PowSyBl's lists."""
    main = Path(path)
    if main.suffix.lower() not in (".csv", ".json"):
        raise InputError(f"Cannot write the actions to {path}. End the name in .csv or .json.")
    suffixes = _OF_REMEDIES if of_remedies else [_POWSYBL_SUFFIX]
    return [main, *map(main.with_suffix, suffixes)] if is_from_operator(net) else [main]


def curative_paths(net: Any, path: str | os.PathLike[str]) -> list[Path]:
    return action_paths(net, Path(path).with_suffix(f".curative{Path(path).suffix}"), True)


@keeping_warning_filters()
def write_actions(
    net: Any,
    result: Result,
    path: str | os.PathLike[str],
    *,
    overwrite: bool = False,
    time_limit: float | None = 60.0,
) -> ActionList:
    """Writes a result's switching, taps and redispatch to a file, in the order of its `switching_plan`.

    Unless the order is safe, the file says why not and a `SwitchingWarning` is given. For a net that was read
    from CGMES, UCTE-DEF, PSS/E RAW or XIIDM, PowSyBl's action list is written too, with ``.powsybl.json`` in
    place of the suffix. If that list cannot express an action, it is not written, and a warning names the
    action. Curative actions go to files of their own, with ``.curative`` before the suffix.

    Args:
        net: The network that was solved, before or after `apply`. It stays as it is.
        result: From `run_ots` or `evaluate`.
        path: Ends in ``.csv`` or ``.json``, which chooses the format.
        overwrite: Whether files that exist may be replaced.
        time_limit: Seconds in which to look for a safe order.
    """
    main, *beside = action_paths(net, path)
    origin = origin_of_plan(net, result)
    later = curative_paths(net, path) if origin.options.curative else []
    for target in (main, *beside, *later):
        check_file_destination(target, overwrite)
    ordered = list_actions(origin, Clock(Options(time_limit=time_limit).time_limit))
    warnings = [f"{main}: {ordered.note}"] * (ordered.order != "safe")
    powsybl, lacking = powsybl_actions(net, ordered.rows) if beside else ({}, [])
    if lacking:
        fault = f"PowSyBl's action list is not written, because it cannot express {'; '.join(lacking)}."
        ordered = Ordered(ordered.rows, ordered.order, f"{ordered.note} {fault}")
        warnings.append(f"{fault} All the actions are in {main}.")
    table = pd.DataFrame(ordered.rows, columns=COLUMNS)
    with contextlib.ExitStack() as drafts:  # PowSyBl's list takes its place only once the other file has
        if beside and not lacking:
            _dump(powsybl, drafts.enter_context(drafted(beside[0], overwrite)))
        if later:
            write_remedies(net, curative_orders(origin), later[0], overwrite)
        _write(ordered, table, main, overwrite)
    if lacking:
        _remove_stale(beside[0])
    for message in warnings:
        warn(message)
    return ActionList(
        table, ordered.order, ordered.note, main, beside[0] if beside and not lacking else None, later
    )


def write_remedies(
    net: Any, table: pd.DataFrame, path: str | os.PathLike[str], overwrite: bool
) -> list[Path]:
    """The operations of each row of `remedies` and, for an operator's file, PowSyBl's lists."""
    paths, names, remedies = action_paths(net, path, True), Names(net), list[Any](table.itertuples())
    rows = [
        {
            "outage": names.reworded(contingency_id(remedy.outage)),
            "rank": remedy.rank,
            "cleared": remedy.cleared,
        }
        | operation
        | {"snapshot": remedy.snapshot}
        for remedy in remedies
        for operation in remedy.operations or [{"description": remedy.description}]
    ]
    listed = pd.DataFrame(rows, columns=["outage", "rank", "cleared", *COLUMNS], dtype=object).drop(
        columns="step"
    )
    heading = {"format_version": FORMAT_VERSION, "power_flow": str(table.attrs["power_flow"])}
    documents, lacking = powsybl_strategies(net, remedies) if paths[1:] else ([], [])
    if paths[0].suffix.lower() == ".json":
        records = json.loads(listed.to_json(orient="records", date_format="iso", default_handler=str))
        documents.insert(0, heading | {"actions": records})
    with contextlib.ExitStack() as drafts:  # the files take their places only once all are written
        for target, document in zip(reversed(paths), reversed(documents), strict=False):
            _dump(document, drafts.enter_context(drafted(target, overwrite)))
        if len(documents) < len(paths):
            write_csv(listed.assign(**heading), paths[0], overwrite)
    if lacking:
        warn(f"PowSyBl's lists lack {'; '.join(lacking)}. All the remedies are in {paths[0]}.")
    return paths


def _write(ordered: Ordered, table: pd.DataFrame, path: Path, overwrite: bool) -> None:
    if path.suffix.lower() == ".json":
        heading = {"format_version": FORMAT_VERSION, "order": ordered.order, "note": ordered.note}
        with drafted(path, overwrite) as draft:
            _dump(heading | {"actions": plain(ordered.rows)}, draft)
    else:
        notes = [ordered.note if row == 0 else "" for row in range(len(table))]
        write_csv(
            table.assign(order=ordered.order, note=notes, format_version=FORMAT_VERSION), path, overwrite
        )


def _dump(content: dict[str, Any], path: Path) -> None:
    path.write_text(json.dumps(content, indent=2, allow_nan=False) + "\n", encoding="utf-8")


def _remove_stale(path: Path) -> None:
    """The list of an earlier answer would pass for this one's."""
    try:
        path.expanduser().unlink(missing_ok=True)
    except OSError as error:
        raise InputError(
            f"Cannot remove {path}, which holds the actions of an earlier run: {error.strerror}. Delete it."
        ) from error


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
        name = f"{outage}, remedy {remedy.rank}"
        listed, faults = powsybl_actions(net, remedy.operations, names)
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
