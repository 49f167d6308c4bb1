"""The charging of a file's transformers, which a pandapower trafo cannot hold.

It is kept in a ward at each end, marked by ``trafo_side`` and the trafo's ``matpower_row``, or else its
name. Such a ward is part of its trafo: whatever its own bus and status say, it is where the trafo ends,
while that conducts.
"""

from dataclasses import dataclass

import numpy as np

from pp_switching.adapters.pandapower.inputs import Net, bus_positions, flags, names, numbers
from pp_switching.core.grid import Flags, Ints

_ENDS = ["hv_bus", "lv_bus"]


@dataclass(frozen=True, eq=False)
class Charging:
    """The W wards of that kind whose trafo is in the net."""

    ward: Ints  # (W,) positions in net.ward
    trafo: Ints  # (W,) positions in net.trafo
    side: Ints  # (W,) 0 for hv, 1 for lv


def is_charging(net: Net) -> Flags:
    """By ward. One that has been given any other power is an ordinary ward."""
    if "trafo_side" not in net.ward:
        return np.zeros(len(net.ward), dtype=bool)
    idle = [numbers(net, "ward", column) == 0 for column in ("ps_mw", "qs_mvar", "pz_mw")]
    return net.ward["trafo_side"].isin(["hv", "lv"]).to_numpy(dtype=bool) & np.all(idle, axis=0)


def read_charging(net: Net) -> Charging:
    found = []
    if len(wards := np.flatnonzero(is_charging(net))):
        owners: dict[object, list[int]] = {}
        for trafo, row in enumerate(_marks(net, "trafo")):
            owners.setdefault(row, []).append(trafo)
        rows, sides = _marks(net, "ward"), net.ward["trafo_side"].tolist()
        ends, buses = net.trafo[_ENDS].to_numpy(), net.ward["bus"].to_numpy()
        for ward in wards:
            side, trafos = int(sides[ward] == "lv"), owners.get(rows[ward], [])
            # In a net that was merged from several files, a row's number can occur twice.
            trafos = [trafo for trafo in trafos if ends[trafo, side] == buses[ward]] or trafos
            found += [(ward, trafo, side) for trafo in trafos[:1]]
    return Charging(*np.array(found, dtype=int).reshape(-1, 3).T)


def _marks(net: Net, table: str) -> list[object]:
    """What a ward shares with its trafo. NaN, which equals nothing, where a row has neither mark."""
    rows = numbers(net, table, "matpower_row", np.nan).tolist()
    return [
        name if name and np.isnan(row) else row for row, name in zip(rows, names(net, table), strict=True)
    ]


def ward_states(net: Net) -> tuple[Ints, Flags]:
    """By ward: the bus and the status that it has if the charging follows its trafos."""
    charging, buses = read_charging(net), net.ward["bus"].to_numpy(copy=True)
    in_service = flags(net, "ward", "in_service") & ~is_charging(net)
    if len(charging.ward):
        is_open = (net.switch["et"] == "t").to_numpy() & ~flags(net, "switch", "closed")
        conducts = flags(net, "trafo", "in_service") & ~net.trafo.index.isin(net.switch["element"][is_open])
        for end in _ENDS:
            conducts &= flags(net, "bus", "in_service")[bus_positions(net, "trafo", end)]
        buses[charging.ward] = net.trafo[_ENDS].to_numpy()[charging.trafo, charging.side]
        in_service[charging.ward] = conducts[charging.trafo]
    return buses, in_service


def follow_trafos(net: Net) -> None:
    if is_charging(net).any():
        net.ward["bus"], net.ward["in_service"] = ward_states(net)
