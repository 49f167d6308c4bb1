"""An OpenRAO CRAC in JSON, read by pypowsybl.

Its reader needs a network with the CRAC's identifiers, and gets a stand-in, so that a CRAC serves any host.
The usage rules and limits come from the JSON itself: pypowsybl's tables give a rule for one contingency as
one for all, lack those of range actions, and fail on limits that have no ``max-ra``.
"""

import io
import json
import logging
from collections import defaultdict
from collections.abc import Iterator, Mapping
from logging.handlers import BufferingHandler
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from pp_switching.adapters.files.source import import_for
from pp_switching.core.permitted import Lists, NamedAction, Setting, Span, UsageLimit
from pp_switching.errors import InputError

Record = Mapping[str, Any]

_OTHER_RANGES = {
    "hvdcRangeActions": "actions on HVDC links",
    "injectionRangeActions": "actions on injections",
    "counterTradeRangeActions": "counter-trading",
}
_TAPS = np.arange(-250, 251)
_PLACE = "stand-in"


def add_crac(lists: Lists, path: Path, content: Record) -> None:
    crac = _loaded(path, {key: value for key, value in content.items() if key not in _OTHER_RANGES})
    lost = {name: list[str]() for name in _table(crac, "contingencies").index}
    for name, element in _table(crac, "contingency_elements")["network_element_id"].items():
        lost[name].append(element)
    lists.contingencies += lost.items()

    cnecs = _table(crac, "flow_cnecs")
    optimized = cnecs.loc[cnecs["optimized"].astype(bool), ["network_element_id", "contingency_id"]]
    lists.monitored += [
        (branch, lost.get(name, [])) for branch, name in optimized.drop_duplicates().to_numpy()
    ]
    lists.leave_out(
        "monitored", "the thresholds and margins of flows, as the network's ratings hold", cnecs.index
    )
    lists.leave_out("monitored", "limits on angles", _table(crac, "angle_cnecs").index)
    lists.leave_out("monitored", "limits on voltages", _table(crac, "voltage_cnecs").index)

    for key, words in _OTHER_RANGES.items():
        lists.leave_out("permitted", words, (action["id"] for action in content.get(key, ())))
    kinds = _table(crac, "instants")["kind"].to_dict()
    _add_actions(lists, crac, content, kinds, lost)
    _add_limits(lists, crac, content, kinds)


def _loaded(path: Path, content: Record) -> Any:
    pypowsybl = import_for(path, "pypowsybl", "powsybl")
    network, source = _stand_in(pypowsybl, content), io.BytesIO(json.dumps(content).encode())
    logger, log = logging.getLogger("powsybl"), BufferingHandler(2**20)  # only the log says what is wrong
    level = logger.level
    logger.addHandler(log)
    logger.setLevel(logging.ERROR)
    try:
        return pypowsybl.rao.Crac.from_buffer_source(network, source)
    except pypowsybl.PyPowsyblError as error:
        fault = log.buffer[0].getMessage().partition("\n")[0] if log.buffer else error
        raise InputError(f"{path} is a CRAC that pypowsybl refuses ({fault}). Correct that.") from error
    finally:
        logger.removeHandler(log)
        logger.setLevel(level)


def _table(crac: Any, name: str) -> pd.DataFrame:
    return getattr(crac, f"get_{name}")().reset_index().set_index("id")


def _identifiers(value: Any, key: str = "") -> Iterator[str]:
    if isinstance(value, dict):
        for name, part in value.items():
            yield from _identifiers(part, name)
    elif isinstance(value, list):
        for part in value:
            yield from _identifiers(part, key)
    elif key in ("networkElementId", "networkElementsIds", "open", "close"):
        yield value


def _stand_in(pypowsybl: Any, content: Record) -> Any:
    """Every element is a rated transformer in it."""
    network, level, bus = pypowsybl.network.create_empty(), f"{_PLACE} level", f"{_PLACE} bus"
    network.create_substations(id=_PLACE)
    network.create_voltage_levels(
        id=level, substation_id=_PLACE, topology_kind="BUS_BREAKER", nominal_v=400.0
    )
    network.create_buses(id=bus, voltage_level_id=level)
    if not len(ids := pd.Index(sorted(set(_identifiers(content))), name="id")):
        return network
    ends = {"voltage_level{}_id": level, "bus{}_id": bus, "rated_u{}": 400.0}
    columns = {name.format(side): value for name, value in ends.items() for side in (1, 2)}
    ideal = dict.fromkeys("rgb", 0.0) | {"x": 1.0}
    network.create_2_windings_transformers(pd.DataFrame(columns | ideal, ids))
    for side in ("ONE", "TWO"):
        limit = {
            "side": side,
            "name": "permanent",
            "type": "CURRENT",
            "value": 1e3,
            "acceptable_duration": -1,
        }
        network.create_loading_limits(pd.DataFrame(limit, ids.rename("element_id")))
    if len(shifters := ids[ids.isin(list(_identifiers(content.get("pstRangeActions", []))))]):
        changer = {"low_tap": _TAPS[0], "tap": 0, "regulating": False, "regulation_mode": "CURRENT_LIMITER"}
        steps = ideal | {"rho": 1.0, "alpha": np.tile(_TAPS / 10, len(shifters))}
        network.create_phase_tap_changers(
            pd.DataFrame(changer | {"target_deadband": 0.0}, shifters),
            pd.DataFrame(steps, shifters.repeat(len(_TAPS))),
        )
    return network


def _settings(crac: Any) -> dict[str, list[Setting]]:
    found = defaultdict(list)
    for table in (_table(crac, "switch_actions"), _table(crac, "terminal_connection_actions")):
        for row in table.itertuples():
            found[row.Index].append(Setting(row.action_type.lower(), row.network_element_id))
    for row in _table(crac, "switch_pairs").itertuples():
        found[row.Index] += [Setting("close", row.close), Setting("open", row.open)]
    for row in _table(crac, "pst_tap_position_actions").itertuples():
        found[row.Index].append(Setting("tap", row.network_element_id, (row.tap_position,) * 2))
    ranges = _table(crac, "ranges")
    for name, element in _table(crac, "pst_range_actions")["network_element_id"].items():
        rows = ranges[(ranges.index == name) & ~ranges["range_type"].str.endswith("TIME_STEP")]
        is_absolute = rows["range_type"] == "ABSOLUTE"
        found[name].append(Setting("tap", element, _span(rows[is_absolute]), _span(rows[~is_absolute])))
    return found


def _span(ranges: pd.DataFrame) -> Span:
    least, most = (
        float(end) if abs(end) < len(_TAPS) else None for end in (ranges["min"].max(), ranges["max"].min())
    )
    return least, most


def _add_actions(
    lists: Lists, crac: Any, content: Record, kinds: Record, lost: Mapping[str, list[Any]]
) -> None:
    settings, left_out = _settings(crac), defaultdict(list)
    tables = (
        _table(crac, "generator_actions"),
        _table(crac, "load_actions"),
        _table(crac, "boundary_line_actions"),
    )
    on_units = {
        name
        for table in (*tables, _table(crac, "shunt_compensator_position_actions"))
        for name in table.index
    }
    for action in (*content.get("networkActions", ()), *content.get("pstRangeActions", ())):
        name, when = action["id"], defaultdict(list)
        if name in on_units or "groupId" in action:
            left_out["actions that set units or shunts" if name in on_units else "aligned taps"].append(name)
            continue
        for key in (key for key in action if key.endswith("UsageRules")):
            for rule in action[key]:
                if "Constraint" in key:
                    left_out["rules that permit an action only while a limit is passed"].append(name)
                elif kinds[rule["instant"]] == "AUTO" or rule.get("usageMethod", "available") != "available":
                    left_out["rules that force or forbid an action"].append(name)
                else:
                    when[kinds[rule["instant"]]].append(rule.get("contingencyId"))
        if any(key in action for key in ("activationCost", "variationCosts")):
            left_out["the costs of actions"].append(name)
        if when:
            after = None if None in when["CURATIVE"] else tuple(tuple(lost[one]) for one in when["CURATIVE"])
            lists.actions.append(NamedAction(name, tuple(settings[name]), "PREVENTIVE" in when, after))
    for words, names in left_out.items():
        lists.leave_out("permitted", words, names)


def _add_limits(lists: Lists, crac: Any, content: Record, kinds: Record) -> None:
    """Several curative instants are taken as one, so the limits of each hold for all."""
    network_actions, shifters = (
        _table(crac, "network_actions")["operator"],
        _table(crac, "pst_range_actions")["operator"],
    )
    every, sizes = (
        pd.concat([network_actions, shifters]),
        {one.name: len(one.settings) for one in lists.actions},
    )
    counted = {
        "max-ra-per-tso": every,
        "max-topo-per-tso": network_actions,
        "max-pst-per-tso": shifters,
        "max-elementary-actions-per-tso": network_actions,
    }
    for limits in content.get("ra-usage-limits-per-instant", ()):
        if (kind := kinds[limits["instant"]]) not in ("PREVENTIVE", "CURATIVE"):
            continue
        if "max-ra" in limits:
            lists.limits.append(UsageLimit(kind == "CURATIVE", limits["max-ra"], dict.fromkeys(sizes, 1)))
        for key, operators in counted.items():
            for operator, most in limits.get(key, {}).items():
                names = [name for name in operators.index[operators == operator] if name in sizes]
                weights = {name: sizes[name] if "elementary" in key else 1 for name in names}
                lists.limits.append(UsageLimit(kind == "CURATIVE", most, weights))
        stepped = shifters.index[shifters.isin(limits.get("max-elementary-actions-per-tso", {}).keys())]
        lists.leave_out("permitted", "the steps of taps as elementary actions", stepped)
        lists.leave_out("permitted", "other limits", sorted(limits.keys() - {"instant", "max-ra", *counted}))
