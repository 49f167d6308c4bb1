"""What earlier releases stored, brought to today's form. Nothing else in the package knows of them.

Results, studies and series are at format 2. Up to release 0.2 they were at format 1, in which ``"n-1"`` and
some defaults meant something else, and contingencies had other numbers. The result tables on a network, the
command line's JSON and action lists hold no options and have only gained entries, so they are still at 1.
"""

import json
import math
import re
from collections.abc import Callable, Collection, Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pp_switching.core.grid import Element, Flags
from pp_switching.core.limits import NO_OUTAGE, group_id
from pp_switching.core.objective import Objective, PowerFlow
from pp_switching.core.options import MESHED, N_1, Options
from pp_switching.core.tables import CURATIVE_COLUMNS, branches_of
from pp_switching.errors import InputError, warn

FORMAT_VERSION = 2
OLDER_JOB = "format 1: "
"""Marks the digest of a study's job that was made in that format."""
MOVED_MODULES = {"core.result": "result", "verify": "results", "verify.ac": "results.ac_check"}
"""Those in which the pickles of release 0.2 look for their classes."""
SETTINGS = "the settings of the network"
"""The digest that the folders of release 0.1 lack."""
# The values with which today's options do what release 0.2 did without them.
_AS_THEN = {
    "allow_new_overloads": True,
    "distributed_slack": False,
    "propagate_faults": False,
    "reactive_limits": False,
}
_REACTIVE_COSTS = ["cq0_eur", "cq1_eur_per_mvar", "cq2_eur_per_mvar2"]


def refuse_newer(path: object, version: int) -> None:
    if version > FORMAT_VERSION:
        raise InputError(
            f"{path} has format {version}, which is newer than this package. Upgrade pp_switching."
        )


def result_record(stored: Mapping[str, Any], data: xr.Dataset) -> tuple[dict[str, Any], xr.Dataset]:
    """Of a pickled `Result`, or of a study's case. Release 0.1 knew neither splits nor taps nor AC."""
    record: dict[str, Any] = {"splits": [], "taps": [], "frontier": [], "assumed": [], **stored}
    if "redispatch_up" in data and "carrier" not in data.coords:
        data = data.assign_coords(carrier=data["unit_table"].variable)
    if "format_version" in record:
        refuse_newer("The result", record["format_version"])
        return record, data
    if "user_constraints" not in record:  # so the problem cannot be built again
        record |= {"user_constraints": False, "options": None}
    if (options := record["options"]) is not None:
        record["options"] = options = options | _changed_options(options)
        if isinstance(listed := options.get("contingencies"), list):
            options["contingencies"] = _without(listed, record["bridges_left_out"])
        if listed is not None and data["emergency_limit"].variable.equals(data["limit"].variable):
            options.setdefault("emergency_rating", 1.0)  # whatever the net's columns say today
    return _numbered_from_zero(record, data) if "outages" in record else (record, data)


def _numbered_from_zero(record: dict[str, Any], data: xr.Dataset) -> tuple[dict[str, Any], xr.Dataset]:
    """Up to release 0.2 an outage had the number of its branch, and the i-th other contingency ``-2 - i``."""
    alone, others = np.flatnonzero(data["is_contingency"].to_numpy()), record.get("contingencies", [])
    numbers = np.full(data.sizes["branch"] + len(others) + 1, NO_OUTAGE)
    numbers[np.append(alone, -2 - np.arange(len(others)))] = np.arange(len(alone) + len(others))
    branches = branches_of(data)
    record = record | {"contingencies": [*([branches[at]] for at in alone), *others], "lost_load": []}
    if "ac_outages" in record:
        record["ac_outages"] = {
            check: [numbers[row].tolist() for row in rows] for check, rows in record["ac_outages"].items()
        }
    for name in {"worst_contingency", "outage_contingency"} & set(data):
        data = data.assign({name: data[name].variable.copy(data=numbers[data[name].to_numpy().astype(int)])})
    if "outage_flow" in data:
        data = data.assign(
            outage_limit=data["emergency_limit"].variable.where(data["outage_flow"].notnull().variable)
        )
    return record, data


def _changed_options(options: Mapping[str, Any]) -> dict[str, Any]:
    """What to pass today, so that these options mean what they did in release 0.2."""
    objective, outages = Objective(options.get("objective", "cost")), options.get("contingencies")
    power_flow = PowerFlow(options.get("power_flow", "dc"))
    matters = {
        "allow_new_overloads": objective.fixed_dispatch,
        "distributed_slack": outages is not None or objective.uses_set_points,
        "propagate_faults": outages is not None,
        "reactive_limits": power_flow.is_ac and (outages is not None or objective.fixed_dispatch),
    }
    changed: dict[str, Any] = {name: value for name, value in _AS_THEN.items() if matters[name]}
    return changed | {"power_flow": str(power_flow)} | ({"contingencies": MESHED} if outages == N_1 else {})


def _without(listed: Any, bridges: Collection[Any]) -> list[Any]:
    """A list of contingencies as release 0.2 took it. A three-winding transformer is lost whole."""

    def whole(elements: Any) -> set[Element]:
        return {("trafo3w" if table.startswith("trafo3w") else table, label) for table, label in elements}

    left_out = whole(bridges)
    groups = (whole([entry] if isinstance(entry[0], str) else entry) for entry in listed)
    return [
        entry for entry, lost in zip(listed, groups, strict=True) if len(lost) > 1 or not lost <= left_out
    ]


def continued_outages(
    path: object, options: Options, power_flow: PowerFlow, idle: Collection[str], bridges: Collection[Element]
) -> Any:
    """The contingencies with which a series or a study of format 1 goes on, if the options mean the same.

    The `idle` options make no difference on its network.
    """
    needed = _changed_options(vars(options) | {"power_flow": power_flow})
    if wrong := [
        f"{name}={value!r}"
        for name, value in needed.items()
        if name not in idle and getattr(options, name) != value
    ]:
        raise InputError(
            f"{path} comes from a release in which these options meant something else. To go on with it, "
            f"pass {', '.join(wrong)}. Or choose another path."
        )
    if options.contingencies is None or isinstance(options.contingencies, str):
        return options.contingencies
    listed: list[Any] = list(options.contingencies)
    kept = tuple(_without(listed, bridges))
    if gone := [group_id([one] if isinstance(one[0], str) else one) for one in listed if one not in kept]:
        warn(
            f"{path} comes from a release that left out the outages of bridges, so it goes on without "
            f"{', '.join(gone)}. Choose another path to count them."
        )
    return kept


def older_call(options: Mapping[str, Any]) -> dict[str, Any]:
    """The inverse of `_changed_options`, but for `power_flow`."""
    older = {
        name: value for name, value in options.items() if name not in _AS_THEN or value != _AS_THEN[name]
    }
    return older | ({"contingencies": N_1} if options.get("contingencies") == MESHED else {})


def study_case(details: Mapping[str, Any]) -> dict[str, Any]:
    return {"busbars": {}, **details}


def study_checkpoint(
    attributes: Mapping[str, Any], digests: Mapping[str, Any], older_network: str
) -> dict[str, Any]:
    """Release 0.1 had no digest of the settings, and that of the network took in what a run derives."""
    migrated = {"settings_digest": digests["settings_digest"], **attributes}
    jobs, mark = (
        json.loads(attributes.get("jobs", "{}")),
        OLDER_JOB * (int(attributes["format_version"]) == 1),
    )
    migrated["jobs"] = {name: mark + digest for name, digest in jobs.items()}
    if migrated.get("network_digest") == older_network:
        migrated["network_digest"] = digests["network_digest"]
    return migrated


def series_manifest(stored: Mapping[str, Any]) -> dict[str, Any]:
    """Up to 0.2.0, a folder held only a digest of the price of overload, so that its bills are unknown."""
    price = math.nan if "overload_cost" in stored["input"] else None
    return {"objective": "cost", "power_flow": "dc", "overload_cost": price, **stored}


def series_chunk(header: Mapping[str, Any]) -> dict[str, Any]:
    handover = header["handover"] and {"splits": [], **header["handover"]}
    return {"splits": [], "shifters": {}, "assumed": [], "curative": [], **header, "handover": handover}


def pickled_series(state: Mapping[str, Any]) -> dict[str, Any]:
    """The fields of a `SeriesResult`, without the tables that it had cached."""
    fields = {
        name: value for name, value in state.items() if name not in ("duration_curve", "ranking", "_usage")
    }
    objective, power_flow = state.get("objective", "cost"), state.get("power_flow", "dc")
    if "overload" in state["table"] and Objective(objective).has_prices:
        fields.setdefault("overload_cost", math.nan)
    fields.setdefault("curative", pd.DataFrame(columns=CURATIVE_COLUMNS))
    return fields | {"objective": Objective(objective), "power_flow": PowerFlow(power_flow)}


def differing_inputs(
    stored: Mapping[str, str], digests: Mapping[str, str], older: Callable[[], Mapping[str, str]]
) -> list[str]:
    """The inputs of a series that differ from its folder's. `older` digests them as release 0.1 did."""
    compared = {*stored, *digests.keys() - {SETTINGS}}
    differing = sorted(name for name in compared if stored.get(name) != digests.get(name))
    before = older() if differing else {}
    return [name for name in differing if name not in before or stored.get(name) != before[name]]


def is_older_report(page: bytes) -> bool:
    """Up to 0.2.0, a command's report did not list the files that were written with it."""
    return re.search(rb"<footer>Made with pp_switching 0\.[12]\.", page) is not None


def tables_to_digest(net: Any, is_charging: Flags, older: bool) -> dict[str, Any]:
    """Of a pandapower net, so that what release 0.1 stored resumes, though it read MATPOWER differently.

    It read the redispatch prices as 0, and left out some AC data, which `older` does too. `is_charging`
    marks the wards that hold a transformer's charging.
    """
    if not is_from_matpower(net):
        return net
    tables, prices = dict(net), net.poly_cost.filter(like="redispatch_")
    if "matpower_row" in net.line and not prices.notna().any(axis=None):
        tables["poly_cost"] = net.poly_cost.assign(**dict.fromkeys(prices, 0.0))
    if is_charging.any():
        tables["ward"] = net.ward[~is_charging].drop(columns=["matpower_row", "trafo_side"], errors="ignore")
        if not older:  # with the trafos, as a series that gains a table does not resume
            held = net.ward[is_charging].reindex(columns=["matpower_row", "trafo_side", "qz_mvar"])
            tables["trafo"] = net.trafo.assign(charging=pd.Series([held.to_numpy()], net.trafo.index[:1]))
    if older:
        for table in ("ext_grid", "gen", "sgen"):
            tables[table] = net[table].drop(columns="matpower_left_out", errors="ignore")
        tables["ext_grid"] = tables["ext_grid"].assign(controllable=False)
        tables["poly_cost"] = tables["poly_cost"].assign(**dict.fromkeys(_REACTIVE_COSTS, 0.0))
        tables["pwl_cost"] = net.pwl_cost.drop(columns=_REACTIVE_COSTS, errors="ignore")
    return tables


def is_from_matpower(net: Any) -> bool:
    return any("matpower_row" in net[table] for table in ("line", "trafo", "impedance"))
