"""Generators, loads, batteries, compensators, converter stations, and what boundary lines bring in."""

from pathlib import Path
from typing import Any

import numpy as np
import pandapower as pp
import pandas as pd

from pp_switching.adapters.files.powsybl.buses import Buses
from pp_switching.adapters.files.powsybl.slacks import choose_slacks, participation
from pp_switching.adapters.files.powsybl.tables import Net, add_rows, refuse, renamed, set_columns, warn_of

_UNLIMITED = 1e9
_NEGLIGIBLE_MW = 1e-3
_RUNNING_MW = 0.01
_LEAST_RANGE_MVAR = 1.0
_PLAUSIBLE_PU, _CHECKED_KV = (0.8, 1.2), 20.0
_UNITS = (("p", "mw"), ("q", "mvar"))
# MW and Mvar into the grid, and kV; `bus_id` is pypowsybl's electrical bus.
_SOURCE = {
    **dict.fromkeys(("name", "bus_id", "regulated_bus_name"), object),
    **dict.fromkeys(("p", "q", "kv", "min_p", "max_p", "min_q", "max_q", "target_vm_pu"), float),
    **dict.fromkeys(("connected", "holds_voltage", "is_generator", "in_file"), bool),
    "bus": int,
}


def add_units(
    path: Path, net: Net, network: Any, buses: Buses, boundaries: pd.DataFrame, references: list[str]
) -> None:
    stations = _stations(path, network)
    voltages = network.get_buses(attributes=["v_mag"])["v_mag"]
    parts = [
        _generators(network),
        _compensators(path, network),
        _voltage_source_stations(network, stations),
    ]
    parts = [_with_targets(net, network, part, buses, voltages) for part in parts if len(part)]
    parts.append(_boundary_generation(network, boundaries))
    sources = pd.concat([part[list(_SOURCE)].astype(_SOURCE) for part in parts])
    loads = _loads(network, buses, boundaries, stations)
    batteries = network.get_batteries(all_attributes=True)
    batteries = batteries.assign(bus=buses.of(batteries), p=batteries["target_p"], q=_target_q(batteries))
    for rows in (sources, loads, batteries):
        fault = "it has no set-point for its active power. Export the network with its set-points."
        refuse(path, rows.index[rows["connected"] & rows["p"].isna()], fault)
    consumers = pd.concat(
        [loads[["bus_id", "bus", "p"]], batteries[["bus_id", "bus"]].assign(p=-batteries["p"])]
    )
    sources["slack"] = choose_slacks(path, net, network, buses, sources, consumers, references)
    _add_sources(net, sources, buses, voltages)
    for in_file, rows in loads.groupby("in_file", sort=False):
        add_rows(net, "load", pp.create_loads, rows, bool(in_file), controllable=False, **_powers(rows))
    _add_batteries(path, net, batteries)
    _add_shunts(path, net, network, buses)
    _add_curves(net, network)
    _mark(net, "svc", pd.Series(True, network.get_static_var_compensators(attributes=[]).index, object))
    _mark(net, "carrier", network.get_generators(attributes=["energy_source"])["energy_source"].str.lower())
    links = network.get_hvdc_lines()
    ends = [pd.Series(links.index, links[f"converter_station{side}_id"], object) for side in (1, 2)]
    _mark(net, "hvdc_link", pd.concat(ends))
    for column, values in participation(network).items():
        _mark(net, str(column), values)
    for table in ("gen", "sgen", "storage"):
        net[table]["slack_weight"] = net[table].get("slack_weight", 0.0)
        net[table]["slack_weight"] = net[table]["slack_weight"].fillna(0.0)


def _mark(net: Net, column: str, values: pd.Series) -> None:
    """Gives the units with these ids a column."""
    for table in ("gen", "sgen", "load", "storage"):
        if len(net[table]) and net[table]["origin_id"].isin(values.index).any():
            net[table][column] = net[table]["origin_id"].map(values)


def _add_curves(net: Net, network: Any) -> None:
    """Those of the units whose Mvar can change, and whose limits depend on their MW."""
    points = network.get_reactive_capability_curve_points().droplevel(1)
    points = points[(points.groupby(level=0)[["min_q", "max_q"]].transform("nunique") > 1).any(axis=1)]
    points = points[points.index.isin([*net.gen["name"], *net.sgen["name"][net.sgen["controllable"] == 1]])]
    if not len(points):
        return
    number, ids = pd.factorize(points.index)
    net["q_capability_curve_table"] = pd.DataFrame(
        {"id_q_capability_curve": number}
        | {
            new: points[old].to_numpy()
            for new, old in (("p_mw", "p"), ("q_min_mvar", "min_q"), ("q_max_mvar", "max_q"))
        }
    )
    for rows in (net.gen, net.sgen):
        rows["reactive_capability_curve"] = has_curve = rows["name"].isin(ids)
        rows["id_q_capability_characteristic"] = pd.Series(
            ids.get_indexer(rows["name"]), rows.index, "Int64"
        ).where(has_curve)
        rows["curve_style"] = np.where(has_curve, np.array("straightLineYValues", object), np.array(None))


def _powers(rows: pd.DataFrame, sign: float = 1.0) -> dict[str, Any]:
    active, reactive = (0.0 + sign * rows[part].fillna(0.0) for part in "pq")
    return {"buses": rows["bus"], "p_mw": active, "q_mvar": reactive, "in_service": rows["connected"]}


def _finite(values: pd.Series) -> np.ndarray:
    return values.where(values.abs() < _UNLIMITED).to_numpy(float)


def _holds_voltage(rows: pd.DataFrame) -> pd.Series:
    return rows["regulating"] & rows["regulation_mode"].isin(["VOLTAGE", "VOLTAGE_PER_REACTIVE_POWER"])


def _target_q(rows: pd.DataFrame) -> pd.Series:
    """`regulation_value` is set only where the regulation names a terminal."""
    return rows["local_target_q"].fillna(
        rows["regulation_value"].where(rows["regulation_mode"] == "REACTIVE_POWER")
    )


def _generators(network: Any) -> pd.DataFrame:
    rows = network.get_generators(all_attributes=True)
    # As in pypowsybl's power flow, a plant at 0 MW with a minimum above that is not running.
    is_stopped = (rows["target_p"].abs() < _RUNNING_MW) & (rows["min_p"] > _RUNNING_MW) & ~rows["condenser"]
    return rows.assign(
        p=rows["target_p"],
        q=_target_q(rows),
        min_p=rows["min_p"].where(~is_stopped, rows["target_p"]),
        max_p=rows["max_p"].where(~is_stopped, rows["target_p"]),
        min_q=rows["min_q_at_target_p"],
        max_q=rows["max_q_at_target_p"],
        holds_voltage=_holds_voltage(rows) & (~is_stopped | rows["fictitious"]),
        is_generator=True,
    )


def _compensators(path: Path, network: Any) -> pd.DataFrame:
    rows = network.get_static_var_compensators(all_attributes=True)
    kv = network.get_voltage_levels()["nominal_v"].loc[rows["voltage_level_id"]].to_numpy()
    holds_voltage = _holds_voltage(rows)
    automata = network.get_extensions("standbyAutomaton")
    warn_of(
        path,
        automata.index[automata["standby"] | (automata["b0"] != 0)],
        "its standby automaton is left out. This matters only in AC.",
    )
    return rows.assign(
        **dict.fromkeys(("p", "min_p", "max_p"), 0.0),
        q=(0.0 - _target_q(rows)).where(rows["regulating"] & ~holds_voltage, 0.0),
        min_q=rows["b_min"].clip(lower=-_UNLIMITED) * kv**2,
        max_q=rows["b_max"].clip(upper=_UNLIMITED) * kv**2,
        holds_voltage=holds_voltage,
        is_generator=False,
    )


def _stations(path: Path, network: Any) -> pd.Series:
    """The MW that each converter station feeds in. The set-point is what the rectifier draws."""
    links = network.get_hvdc_lines()
    tables = network.get_vsc_converter_stations(), network.get_lcc_converter_stations()
    kept = {name: 1 - loss / 100 for rows in tables for name, loss in rows["loss_factor"].items()}
    power = dict.fromkeys(kept, 0.0)
    # A converter with nothing else at its bus has no grid to work into.
    others = [
        network.get_injections(attributes=["type", "bus_id"]).query("type != 'BUSBAR_SECTION'")["bus_id"]
    ]
    for rows in (
        network.get_branches(attributes=["bus1_id", "bus2_id"]),
        network.get_3_windings_transformers(),
    ):
        others += [rows[column] for column in rows.filter(regex=r"^bus\d_id$")]
    bus_ids = pd.concat([rows["bus_id"] for rows in tables])
    works = bus_ids.index[(bus_ids != "") & (bus_ids.map(pd.concat(others).value_counts()) > 1)]
    links = links[links["converter_station1_id"].isin(works) & links["converter_station2_id"].isin(works)]
    for link in links.itertuples():
        ends = link.converter_station1_id, link.converter_station2_id
        rectifier, inverter = ends if link.converters_mode.startswith("SIDE_1_RECTIFIER") else ends[::-1]
        sent = link.target_p * kept[rectifier]
        power[rectifier] = -link.target_p
        power[inverter] = (sent - link.r * (sent / link.nominal_v) ** 2) * kept[inverter]
    droops = network.get_extensions("hvdcAngleDroopActivePowerControl")
    warn_of(
        path,
        droops.index[droops["enabled"]].intersection(links.index),
        "this HVDC link emulates an AC line in the file, but here it keeps its set-point, also after "
        "switching and outages. Check that set-point.",
    )
    return pd.Series(power, dtype=float)


def _voltage_source_stations(network: Any, stations: pd.Series) -> pd.DataFrame:
    rows = network.get_vsc_converter_stations(all_attributes=True)
    return rows.assign(
        **dict.fromkeys(("p", "min_p", "max_p"), stations.reindex(rows.index)),
        q=_target_q(rows),
        min_q=rows["min_q_at_target_p"],
        max_q=rows["max_q_at_target_p"],
        holds_voltage=_holds_voltage(rows),
        is_generator=False,
    )


def _with_targets(
    net: Net, network: Any, rows: pd.DataFrame, buses: Buses, voltages: pd.Series
) -> pd.DataFrame:
    """As in pypowsybl, a unit holds no voltage without a reactive range, a plausible target or its bus.

    pandapower's own power flow knows no remote control, so `kv` is always for the unit's own bus.
    """
    bus, held = buses.of(rows), rows["regulated_bus_id"]
    terminals = buses.terminals.set_index("bus_id", append=True)["bus"]
    far = terminals[~terminals.index.duplicated()].reindex(
        list(zip(rows["regulated_element_id"], held, strict=True))
    )
    is_remote = rows["connected"] & (held != rows["bus_id"])
    far_bus = np.where(is_remote & far.notna().to_numpy(), far, bus).astype(int)
    kv = rows["regulation_value"].fillna(rows["local_target_v"])
    target, points = kv / buses.kv(far_bus), network.get_reactive_capability_curve_points()
    widest = (points["max_q"] - points["min_q"]).groupby(level=0).max().reindex(rows.index)
    holds = rows["holds_voltage"] & ~(widest.fillna(rows["max_q"] - rows["min_q"]) < _LEAST_RANGE_MVAR)
    holds &= target.between(*_PLAUSIBLE_PU) | (buses.kv(far_bus) <= _CHECKED_KV)
    holds &= ~is_remote | (held != "")
    is_remote &= holds
    solved = rows["bus_id"].map(voltages[voltages > 0])
    return rows.assign(
        bus=bus,
        in_file=True,
        holds_voltage=holds,
        kv=kv.where(~is_remote, solved.fillna(rows["local_target_v"]).fillna(target * buses.kv(bus))),
        target_vm_pu=target.where(is_remote),
        regulated_bus_name=np.where(is_remote, net.bus["name"].to_numpy()[far_bus], np.array(None)),
    )


def _boundary_generation(network: Any, boundaries: pd.DataFrame) -> pd.DataFrame:
    rows = boundaries[["name", "bus", "bus_id", "connected"]].join(
        network.get_boundary_lines_generation(), how="inner"
    )
    rows = rows[rows["voltage_regulator_on"] | (rows[["target_p", "target_q"]].fillna(0.0) != 0).any(axis=1)]
    return renamed(rows, "boundary generation").assign(
        **dict.fromkeys(("p", "min_p", "max_p"), rows["target_p"].to_numpy()),
        **dict.fromkeys(("min_q", "max_q", "target_vm_pu"), np.nan),
        regulated_bus_name=None,
        **dict.fromkeys(("is_generator", "in_file"), False),
        q=rows["target_q"].to_numpy(),
        kv=rows["target_v"].to_numpy(),
        holds_voltage=rows["voltage_regulator_on"].to_numpy(),
    )


def _add_sources(net: Net, sources: pd.DataFrame, buses: Buses, voltages: pd.Series) -> None:
    nominal = buses.kv(sources["bus"].to_numpy())
    target = (sources["kv"] / nominal).where(sources["holds_voltage"] & (sources["kv"] > 0))
    # pandapower refuses two set-points at one bus; pypowsybl takes the first.
    shared = target.groupby(sources["bus_id"].where(sources["connected"] & sources["in_file"])).transform(
        "first"
    )
    solved = sources["bus_id"].map(voltages[voltages > 0]) / nominal
    sources = sources.assign(vm_pu=shared.fillna(target).fillna(solved).fillna(1.0))
    is_gen = sources["holds_voltage"] | sources["slack"]
    for (holds, in_file), rows in sources.groupby([is_gen, "in_file"], sort=False):
        table, columns = "gen" if holds else "sgen", _powers(rows)
        if holds:
            del columns["q_mvar"]
            columns |= {"vm_pu": rows["vm_pu"], "slack": rows["slack"]}
        is_free = rows["is_generator"] | bool(holds)
        create = pp.create_gens if holds else pp.create_sgens
        labels = add_rows(net, table, create, rows, bool(in_file), controllable=is_free, **columns)
        limits = {f"{end}_{part}": f"{end}_{part}_{unit}" for end in ("min", "max") for part, unit in _UNITS}
        set_columns(
            net, table, labels, **{new: _finite(rows[old].where(is_free)) for old, new in limits.items()}
        )
        if holds and (remote := rows["regulated_bus_name"].notna().to_numpy()).any():
            set_columns(
                net, table, labels[remote], **rows.loc[remote, ["regulated_bus_name", "target_vm_pu"]]
            )
        if holds and (fixed := ~rows["holds_voltage"].to_numpy()).any():
            set_columns(net, table, labels[fixed], target_q_mvar=rows["q"][fixed].fillna(0.0))


def _loads(network: Any, buses: Buses, boundaries: pd.DataFrame, stations: pd.Series) -> pd.DataFrame:
    """With MW and Mvar that are drawn."""
    loads, lcc = (
        network.get_loads(all_attributes=True),
        network.get_lcc_converter_stations(all_attributes=True),
    )
    drawn = 0.0 - stations.reindex(lcc.index)
    reactive = drawn.abs() * np.tan(np.arccos(lcc["power_factor"]))
    fictitious = buses.fictitious_loads(network).assign(name="", connected=True, in_file=False)
    parts = [
        loads.assign(bus=buses.of(loads), p=loads["p0"], q=loads["q0"], in_file=True),
        lcc.assign(bus=buses.of(lcc), p=drawn, q=reactive, in_file=True),
        renamed(boundaries.assign(p=boundaries["p0"], q=boundaries["q0"], in_file=False), "boundary load"),
        renamed(fictitious, "fictitious load"),
    ]
    types = {name: _SOURCE[name] for name in ("name", "bus_id", "bus", "p", "q", "connected", "in_file")}
    return pd.concat([part[list(types)].astype(types) for part in parts])


def _add_batteries(path: Path, net: Net, rows: pd.DataFrame) -> None:
    columns = _powers(rows, -1.0) | {"max_e_mwh": np.nan, "controllable": False}
    if len(labels := add_rows(net, "storage", pp.create_storages, rows, **columns)):
        set_columns(
            net, "storage", labels, min_p_mw=-_finite(rows["max_p"]), max_p_mw=-_finite(rows["min_p"])
        )
    warn_of(
        path,
        rows.index[rows["connected"] & _holds_voltage(rows)],
        "this battery regulates the voltage in the file, but here it keeps its reactive power. This matters "
        "only in AC.",
    )


def _add_shunts(path: Path, net: Net, network: Any, buses: Buses) -> None:
    """Each as one step, with the susceptance of the sections that are switched in."""
    rows = network.get_shunt_compensators(all_attributes=True)
    bus = buses.of(rows)
    kv = buses.kv(bus)
    warn_of(
        path,
        rows.index[rows["connected"] & (rows["g"].abs() * kv**2 > _NEGLIGIBLE_MW)],
        "the losses of this shunt are left out, as in pypowsybl's DC power flow. To count them, as AC "
        "needs, copy net.shunt's column losses_mw to p_mw.",
    )
    powers = _powers(rows.assign(bus=bus, p=0.0, q=-rows["b"] * kv**2))
    labels = add_rows(net, "shunt", pp.create_shunts, rows, vn_kv=kv, **powers)
    set_columns(net, "shunt", labels, losses_mw=rows["g"] * kv**2)
