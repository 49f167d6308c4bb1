"""The base voltage of buses that closed switches fuse into one."""

import copy

import numpy as np
import pandas as pd
from pandapower.build_bus import create_bus_lookup_numpy

from pp_switching.adapters.pandapower.injections import is_controllable
from pp_switching.adapters.pandapower.tables import Net, bus_positions, flags
from pp_switching.core.grid import Floats, Ints

_RANKED = ("ext_grid", "gen", "load", "motor", "sgen", "shunt", "ward", "xward")


def base_voltages(net: Net, stand_in: Net, bus_row: Ints) -> Floats:
    """(B,) kV. Of fused buses, rundcopp keeps one, chosen by its label and by the units that it has."""
    rated = stand_in.bus["vn_kv"].to_numpy()
    if (rated == rated[bus_row]).all():
        return rated
    labels, in_service = net.bus.index.to_numpy(dtype=np.int64), stand_in.bus["in_service"].to_numpy()
    if labels.min() < 0 or labels.max() > 1e8:  # pandapower needs an array as long as the largest label
        labels = np.arange(len(labels))
    probe = copy.copy(stand_in)
    probe["_is_elements"] = {}
    for table in _RANKED:
        counts = flags(net, table, "in_service")
        if table in ("load", "sgen"):
            counts &= ~is_controllable(net, table)
        buses = bus_positions(net, table, "bus")[counts]
        if table == "gen":  # a dcline is a gen at each end
            linked = flags(net, "dcline", "in_service")
            buses = np.r_[
                buses, *(bus_positions(net, "dcline", end)[linked] for end in ("from_bus", "to_bus"))
            ]
        probe[table] = pd.DataFrame({"bus": labels[buses]})
        probe["_is_elements"][table] = in_service[buses]
    switch = stand_in.switch[(stand_in.switch["et"] == "b") & stand_in.switch["closed"]]
    probe["switch"] = switch.assign(bus=labels[switch["bus"]], element=labels[switch["element"]])
    is_live = in_service[switch["bus"]] & in_service[switch["element"]]
    return rated[create_bus_lookup_numpy(probe, labels, is_live)[0][labels]]
