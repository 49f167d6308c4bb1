"""The buses and switches of a network, and at which bus each terminal is."""

import json
from collections import defaultdict
from typing import Any

import numpy as np
import pandapower as pp
import pandas as pd
from scipy.cluster.hierarchy import DisjointSet

from pp_switching.adapters.files.powsybl.tables import Net, Record, add_rows, set_columns
from pp_switching.core.grid import Flags, Floats, Ints

_SWITCH_TYPES = {"BREAKER": "CB", "DISCONNECTOR": "DS", "LOAD_BREAK_SWITCH": "LBS"}


class Buses:
    """A bus for each bus of a bus-breaker voltage level, and for each node of a node-breaker one.

    Nodes that an internal connection joins share a bus. A bus's label is its position.
    """

    def __init__(self, net: Net, network: Any, switches: pd.DataFrame, records: list[Record]) -> None:
        self._net = net
        self._levels = network.get_voltage_levels(all_attributes=True)
        self._detailed = set(self._levels.index[self._levels["topology_kind"] == "NODE_BREAKER"])
        self._label: dict[tuple[str, Any], int] = {}  # by voltage level, and bus id or node
        self._topologies = {row["id"]: row["nodeBreakerTopology"] for row in records if "topologyKind" in row}
        terminals = _terminals(network)
        self._add_buses(network, switches, terminals)
        self.terminals = terminals.assign(bus=self.of(terminals))[["bus_id", "bus"]]
        levels = switches["voltage_level_id"]
        labels = add_rows(
            net,
            "switch",
            pp.create_switches,
            switches,
            buses=self._find(levels, switches["bus_breaker_bus1_id"], switches["node1"]),
            elements=self._find(levels, switches["bus_breaker_bus2_id"], switches["node2"]),
            et="b",
            closed=~switches["open"],
            type=switches["kind"].map(_SWITCH_TYPES),
        )
        # Of objects, as pandapower adds no row to a table with a column of booleans that it does not know.
        set_columns(net, "switch", labels, fictitious=switches["fictitious"].to_numpy(object))

    def of(self, rows: pd.DataFrame, side: int | str = "") -> Ints:
        columns = f"voltage_level{side}_id", f"bus_breaker_bus{side}_id", f"node{side}"
        return self._find(*(rows[column] for column in columns))

    def fictitious_loads(self, network: Any) -> pd.DataFrame:
        """The MW and Mvar that buses and nodes draw without any equipment, by the name of their bus here."""
        plain = network.get_bus_breaker_view_buses(
            attributes=["voltage_level_id", "fictitious_p0", "fictitious_q0"]
        )
        drawn = [
            (self._label[level, bus], p, q)
            for bus, level, p, q in plain[["voltage_level_id", "fictitious_p0", "fictitious_q0"]].itertuples()
            if level not in self._detailed
        ]
        drawn += [
            (self._label[level, row["node"]], row.get("fictitiousP0"), row.get("fictitiousQ0"))
            for level, topology in self._topologies.items()
            for row in topology.get("fictitiousInjections", ())
            if (level, row["node"]) in self._label
        ]
        rows = pd.DataFrame(drawn, columns=["bus", "p", "q"], dtype=float).groupby("bus").sum()
        rows = rows[(rows != 0).any(axis=1)]
        bus = rows.index.to_numpy(int)
        rows = rows.assign(bus=bus, bus_id=self._electrical(bus))
        return rows.set_axis(self._net.bus["name"].to_numpy()[bus])

    def _electrical(self, buses: Ints) -> list[str]:
        """The ids of the buses of pypowsybl's power flow that these are part of, or ""."""
        if not len(buses):
            return []
        joined, switches = DisjointSet(self._net.bus.index), self._net.switch
        for one, other in switches.loc[switches["closed"], ["bus", "element"]].to_numpy().tolist():
            joined.merge(one, other)
        ids = {joined[bus]: name for name, bus in self.terminals.to_numpy().tolist() if name}
        return [ids.get(joined[bus], "") for bus in buses]

    def kv(self, buses: Ints) -> Floats:
        return self._net.bus["vn_kv"].to_numpy()[buses]

    def is_attached(self, rows: pd.DataFrame, side: int | str = "") -> Flags:
        """False at a terminal that is disconnected, unless switches of the file show that."""
        return (rows[f"connected{side}"] | rows[f"voltage_level{side}_id"].isin(self._detailed)).to_numpy(
            bool
        )

    def add_beside(self, rows: pd.DataFrame, buses: Ints) -> Ints:
        """Auxiliary buses, with the voltage and the place of the given ones."""
        net = self._net
        labels = add_rows(net, "bus", pp.create_buses, rows, False, nr_buses=len(rows), vn_kv=self.kv(buses))
        copied = ("min_vm_pu", "max_vm_pu", "geo")
        set_columns(net, "bus", labels, **{name: net.bus[name].to_numpy()[buses] for name in copied})
        return labels

    def _find(self, levels: pd.Series, buses: pd.Series, nodes: pd.Series) -> Ints:
        places = zip(levels.tolist(), buses.tolist(), nodes.tolist(), strict=True)
        labels = [self._label[level, node if level in self._detailed else bus] for level, bus, node in places]
        return np.array(labels, dtype=int)

    def _add_buses(self, network: Any, switches: pd.DataFrame, terminals: pd.DataFrame) -> None:
        rows: list[tuple[str, bool, str, str]] = []  # id, whether the file has it, name, voltage level
        plain = network.get_bus_breaker_view_buses(attributes=["name", "voltage_level_id"])
        for bus, name, level in plain[["name", "voltage_level_id"]].itertuples():
            if level not in self._detailed:
                self._label[level, bus] = len(rows)
                rows.append((bus, True, name, level))
        names = network.get_busbar_sections(attributes=["name"])["name"].to_dict()
        used: dict[str, dict[int, str]] = defaultdict(
            dict
        )  # by voltage level and node, its busbar section or ""
        for level, one, other in switches[["voltage_level_id", "node1", "node2"]].to_numpy().tolist():
            used[level] |= {one: "", other: ""}
        for element, level, node in terminals[["voltage_level_id", "node"]].itertuples():
            used[level][node] = element if element in names else ""
        for level in self._levels.index[self._levels.index.isin(self._detailed)]:
            for nodes, busbar in _joined_nodes(used[level], self._topologies.get(level, {})):
                self._label.update({(level, node): len(rows) for node in nodes})
                name = names[busbar] if busbar else ""
                rows.append((busbar or f"{level} (node {min(nodes)})", bool(busbar), name, level))
        if not rows:
            return
        frame = pd.DataFrame(rows, columns=["id", "in_file", "name", "level"]).set_index("id")
        levels = self._levels.loc[frame["level"]]
        kv = levels["nominal_v"].to_numpy()
        labels = add_rows(self._net, "bus", pp.create_buses, frame, nr_buses=len(frame), vn_kv=kv)
        places = {
            substation: json.dumps({"coordinates": [place["longitude"], place["latitude"]], "type": "Point"})
            for substation, place in network.get_extensions("substationPosition").to_dict("index").items()
        }
        set_columns(
            self._net,
            "bus",
            labels,
            origin_id=np.where(frame["in_file"], frame.index.to_numpy(object), np.array(None)),
            type=np.where(frame["in_file"], "b", "n"),
            voltage_level=frame["level"].to_numpy(object),
            node_breaker=frame["level"].isin(self._detailed).to_numpy(object),
            substation=np.array([name or None for name in levels["substation_id"]], dtype=object),
            geo=np.array([places.get(name) for name in levels["substation_id"]], dtype=object),
            min_vm_pu=levels["low_voltage_limit"].to_numpy() / kv,
            max_vm_pu=levels["high_voltage_limit"].to_numpy() / kv,
        )


def _terminals(network: Any) -> pd.DataFrame:
    """By element, with a row for each of its ends."""
    columns = ["voltage_level{}_id", "bus_breaker_bus{}_id", "node{}", "bus{}_id"]
    tables = [
        (network.get_injections, [""]),
        (network.get_branches, "12"),
        (network.get_3_windings_transformers, "123"),
    ]
    ends = []
    for get, sides in tables:
        rows = get(attributes=[column.format(side) for side in sides for column in columns])
        ends += [
            pd.DataFrame({column.format(""): rows[column.format(side)] for column in columns})
            for side in sides
        ]
    return pd.concat(ends)


def _joined_nodes(busbars: dict[int, str], topology: Record) -> list[tuple[set[int], str]]:
    """Each group of nodes with its busbar section, or "". Busbars come first, so that they name a station."""
    links = [(link["node1"], link["node2"]) for link in topology.get("internalConnections", ())]
    if not links:
        return [
            ({node}, busbars[node]) for node in sorted(busbars, key=lambda node: (not busbars[node], node))
        ]
    groups = DisjointSet([*busbars, *(node for link in links for node in link)])
    for one, other in links:
        groups.merge(one, other)
    named = {groups[node]: busbar for node, busbar in sorted(busbars.items(), reverse=True) if busbar}
    joined = defaultdict(set)
    for node in groups:
        joined[groups[node]].add(node)
    found = [(group, named.get(root, "")) for root, group in joined.items()]
    return sorted(found, key=lambda pair: (not pair[1], min(pair[0])))


def add_open_ends(net: Net, code: str, labels: Ints, ids: pd.Index, ends: Ints, attached: Flags) -> None:
    """An open switch at each disconnected end of a branch that is energised from another. (sides, rows)"""
    side, row = np.nonzero(~attached & attached.any(axis=0))
    rows = pd.DataFrame(index=[f"{ids[at]} (open end)" for at in row])
    columns = {"buses": ends[side, row], "elements": labels[row], "et": code}
    add_rows(net, "switch", _create_open_switches, rows, False, **columns)


def _create_open_switches(net: Net, buses: Ints, elements: Ints, et: str) -> Ints:
    """pandapower's function for many does not take the switches of a trafo3w, so all start between buses."""
    labels = pp.create_switches(net, buses, buses, "b", closed=False)
    set_columns(
        net, "switch", labels, element=elements, et=et, fictitious=np.full(len(labels), False, object)
    )
    return labels
