"""pypowsybl's network as a pandapower net with the same flows, ratings and identifiers.

pandapower's ``from_pypowsybl`` is not used, as it leaves out shunts, boundary lines, HVDC links, the steps of
taps and ratings in MVA. Its ``from_cim`` would give CGMES other ids and models than the other formats.
"""

import copy
import functools
import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import pandapower as pp
import pandas as pd
import pypowsybl

from pp_switching.adapters.files.powsybl.buses import Buses
from pp_switching.adapters.files.powsybl.lines import add_lines
from pp_switching.adapters.files.powsybl.ratings import Ratings, limit_records
from pp_switching.adapters.files.powsybl.slacks import move_weak_slacks
from pp_switching.adapters.files.powsybl.solved_state import compare_with_solved_state
from pp_switching.adapters.files.powsybl.tables import Net, Record, default_parameters, refuse, warn_of
from pp_switching.adapters.files.powsybl.transformers import add_transformers
from pp_switching.adapters.files.powsybl.units import add_units
from pp_switching.errors import InputError, warn

_BRANCHES = ("line", "trafo", "trafo3w", "impedance")
_TABLES = ("bus", "switch", *_BRANCHES, "ext_grid", "gen", "sgen", "load", "storage", "shunt", "ward")
_RECORDED = {"nodeBreakerTopology", *(f"operationalLimitsGroups{side}" for side in ("", 1, 2, 3))}


def to_net(
    path: Path,
    kind: str,
    network: Any,
    references: list[str],
    factors: Mapping[tuple[str, str], float],
    fits_tables: bool,
) -> Net:
    """`references` are reference buses, and `factors` emergency ratings, that pypowsybl leaves out."""
    switches = network.get_switches(all_attributes=True)
    _check_scope(path, network, switches)
    net = copy.deepcopy(_empty_net())
    net.update(name=path.resolve().name.partition(".")[0], origin_format=kind)
    records = limit_records(network) if fits_tables else _records(network)
    buses, ratings = Buses(net, network, switches, records), Ratings(path, kind, records, factors)
    if not len(net.bus):
        raise InputError(f"{path} holds no buses, so it is not a network. Add them, or give another file.")
    boundaries = add_lines(net, network, buses, ratings)
    add_transformers(path, net, network, buses, ratings)
    add_units(path, net, network, buses, boundaries, references)
    for table in _TABLES:
        for column in ("origin_id", "description"):
            given = net[table].get(column, [None] * len(net[table]))
            texts = [text if isinstance(text, str) else None for text in given]
            net[table][column] = pd.Series(texts, net[table].index, object)
    _warn_of_missing_ratings(path, net)
    compare_with_solved_state(path, net, network, buses)
    move_weak_slacks(path, net, network)
    return net


@functools.cache
def _empty_net() -> Net:
    """A copy takes an eighth of the time that pandapower needs to make one."""
    return pp.create_empty_network(sn_mva=100.0)


def _records(network: Any) -> list[Record]:
    """The voltage levels and the branches with limits, from a copy in JIIDM of a fixed version.

    pypowsybl's tables show only one of several selected groups of limits, and no node's fictitious injection.
    The copy takes longer than the file took to load.
    """
    chosen = {
        "version": "1.18",
        "indent": "false",
        "with-branch-state-variables": "false",
        "included.extensions": "",
        "iidm-version-incompatibility-behavior": "LOG_ERROR",
    }
    parameters = default_parameters(pypowsybl.network.get_export_parameters("JIIDM"))
    parameters |= {f"iidm.export.xml.{name}": value for name, value in chosen.items()}
    records = []

    def keep(record: Record) -> Record | None:
        if _RECORDED.isdisjoint(record):
            return record
        records.append(record)
        return None

    json.loads(network.save_to_string("JIIDM", parameters), object_hook=keep)
    return records


def _check_scope(path: Path, network: Any, switches: pd.DataFrame) -> None:
    refuse(
        path,
        network.get_dc_nodes().index,
        "this is part of a detailed model of a DC grid, which cannot be converted. Replace that grid by HVDC "
        "lines, or by a load or a generator at each converter.",
    )
    warn_of(
        path,
        switches.index[switches.get("currentLimit", pd.Series("", switches.index)).fillna("") != ""],
        "the current limit of this coupler is left out, so the flow through it is not checked.",
    )
    automata = network.get_overload_management_systems()
    warn_of(
        path,
        automata.index[automata["enabled"]],
        "this overload management system is left out, so it trips nothing after an overload.",
    )
    warn_of(
        path,
        network.get_voltage_angle_limits().index,
        "this limit on a voltage angle is left out. To limit the angle across a branch, set its "
        "min_angle_degree and max_angle_degree, and use network_angle_limits=True.",
    )


def _warn_of_missing_ratings(path: Path, net: Net) -> None:
    if not any(net[table].filter(like="emergency_rating").notna().any(axis=None) for table in _BRANCHES):
        warn(
            f"{path} gives no branch a rating, so no overload can show. Export the network with its limits, "
            "or set max_i_ka on its lines and max_loading_percent on its transformers."
        )
