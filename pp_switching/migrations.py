"""What earlier releases stored, brought to today's form. Nothing else in the package knows of them.

Every format is at version 1. Later releases added entries and changed the meaning of none, so a migration
fills in what an older file lacks. The result tables on a network need none, as each run writes them anew.
"""

import math
import re
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pp_switching.core.grid import Flags
from pp_switching.core.limits import NO_OUTAGE
from pp_switching.core.objective import Objective, PowerFlow
from pp_switching.core.options import MESHED, N_1
from pp_switching.core.tables import branches_of
from pp_switching.errors import InputError

DEFAULTS = {"defaults_version": 2}
"""Marks what was stored after release 0.2, in which ``"n-1"`` and some defaults meant something else."""
SETTINGS = "the settings of the network"
"""The digest that the folders of release 0.1 lack."""
_REACTIVE_COSTS = ["cq0_eur", "cq1_eur_per_mvar", "cq2_eur_per_mvar2"]


def refuse_newer(path: object, version: int, known: int) -> None:
    if version > known:
        raise InputError(
            f"{path} has format {version}, which is newer than this package. Upgrade pp_switching."
        )


def result_record(stored: Mapping[str, Any], data: xr.Dataset) -> tuple[dict[str, Any], xr.Dataset]:
    """Of a pickled `Result`, or of a study's case. Release 0.1 knew neither splits nor taps nor AC."""
    record: dict[str, Any] = {"splits": [], "taps": [], "frontier": [], "assumed": [], **stored}
    if "user_constraints" not in record:  # so the problem cannot be built again
        record |= {"user_constraints": False, "options": None}
    if record.get("options") and "defaults_version" not in record:
        record["options"] = options = record["options"] | changed_options(record["options"])
        if "contingencies" in options or "objective" in options:
            options |= {"distributed_slack": False, "propagate_faults": False}
    return (
        _numbered_from_zero(record, data)
        if "outages" in record and "lost_load" not in record
        else (record, data)
    )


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


def changed_options(options: Mapping[str, Any]) -> dict[str, Any]:
    """What to pass today, so that these options mean what they did in release 0.2."""
    changed: dict[str, Any] = {"contingencies": MESHED} if options.get("contingencies") == N_1 else {}
    if Objective(options.get("objective", "cost")).fixed_dispatch and not options.get("allow_new_overloads"):
        changed["allow_new_overloads"] = True
    return changed


def series_inputs(manifest: Mapping[str, Any], digest: Callable[[Any], str]) -> dict[str, str]:
    """The digests of the call that means today what the folder's did."""
    inputs = dict(manifest["input"])
    if "defaults_version" in manifest:
        return inputs
    outages = N_1 if inputs.get("contingencies") == digest(N_1) else None
    changed = changed_options({"objective": manifest["objective"], "contingencies": outages})
    return inputs | {name: digest(value) for name, value in changed.items()}


def study_case(details: Mapping[str, Any]) -> dict[str, Any]:
    return {"busbars": {}, **details}


def study_checkpoint(
    attributes: Mapping[str, Any], digests: Mapping[str, Any], older_network: str
) -> dict[str, Any]:
    """Release 0.1 had no digest of the settings, and that of the network took in what a run derives."""
    migrated = {"settings_digest": digests["settings_digest"], **attributes}
    if migrated.get("network_digest") == older_network:
        migrated["network_digest"] = digests["network_digest"]
    return migrated


def series_manifest(stored: Mapping[str, Any]) -> dict[str, Any]:
    """Up to 0.2.0, a folder held only a digest of the price of overload, so that its bills are unknown."""
    price = math.nan if "overload_cost" in stored["input"] else None
    return {"objective": "cost", "power_flow": "dc", "overload_cost": price, **stored}


def series_chunk(header: Mapping[str, Any]) -> dict[str, Any]:
    handover = header["handover"] and {"splits": [], **header["handover"]}
    return {"splits": [], "shifters": {}, "assumed": [], **header, "handover": handover}


def pickled_series(state: Mapping[str, Any]) -> dict[str, Any]:
    """The fields of a `SeriesResult`, without the tables that it had cached."""
    fields = {
        name: value for name, value in state.items() if name not in ("duration_curve", "ranking", "_usage")
    }
    objective, power_flow = state.get("objective", "cost"), state.get("power_flow", "dc")
    if "overload" in state["table"] and Objective(objective).has_prices:
        fields.setdefault("overload_cost", math.nan)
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
