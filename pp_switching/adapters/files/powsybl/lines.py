"""Lines, tie lines and boundary lines."""

import math
from typing import Any

import numpy as np
import pandapower as pp
import pandas as pd

from pp_switching.adapters.files.powsybl.buses import Buses, add_open_ends
from pp_switching.adapters.files.powsybl.ratings import Ratings
from pp_switching.adapters.files.powsybl.tables import Net, add_rows, renamed, set_columns, with_reactance
from pp_switching.core.grid import PLACEHOLDER_RATING, Flags, Floats, Ints

_SAME_MVA = 1e-3  # of charging, at the two ends of a line


def add_lines(net: Net, network: Any, buses: Buses, ratings: Ratings) -> pd.DataFrame:
    """Returns the boundary lines that end outside the network, with the `bus` that is made for that end."""
    lines = network.get_lines(all_attributes=True)
    ends = np.array([buses.of(lines, side) for side in (1, 2)])
    attached = np.array([buses.is_attached(lines, side) for side in (1, 2)])
    _add(net, lines, ends, attached, ratings.of_branches(lines.index, buses.kv(ends)))

    halves, ties = network.get_boundary_lines(all_attributes=True), network.get_tie_lines()
    one, two = (halves.loc[ties[f"boundary_line{side}_id"]] for side in (1, 2))
    ties = ties.assign(
        **{part: one[part].to_numpy() + two[part].to_numpy() for part in "rx"},
        **{f"{part}{side}": half[part].to_numpy() for part in "gb" for side, half in ((1, one), (2, two))},
    )
    ends = np.array([buses.of(one), buses.of(two)])
    rating = ratings.at(*((half.index, "NONE", buses.kv(buses.of(half))) for half in (one, two)))
    rating = rating.assign(origin_id_from=one.index.to_numpy(object), origin_id_to=two.index.to_numpy(object))
    _add(net, ties, ends, np.array([buses.is_attached(one), buses.is_attached(two)]), rating)

    alone = halves[~halves["paired"]]
    inner, attached = buses.of(alone), buses.is_attached(alone)
    outer = buses.add_beside(renamed(alone, "boundary"), inner)
    rows = alone.assign(g1=alone["g"], b1=alone["b"], g2=0.0, b2=0.0)
    rating = ratings.at(*((alone.index, side, buses.kv(inner)) for side in ("NONE", "no limit")))
    _add(net, rows, np.array([inner, outer]), np.array([attached, attached]), rating)
    return alone.assign(bus=outer)


def _add(net: Net, rows: pd.DataFrame, ends: Ints, attached: Flags, rating: pd.DataFrame) -> None:
    """A pandapower line has one voltage and the same charging at both ends. Any other is an impedance."""
    kv = net.bus["vn_kv"].to_numpy()[ends]
    shunt = np.array([rows[f"g{side}"] + 1j * rows[f"b{side}"] for side in (1, 2)])
    is_line = (kv[0] == kv[1]) & (np.abs(shunt[0] - shunt[1]) * kv[0] ** 2 < _SAME_MVA)
    for table, kept, add in (("line", is_line, _add_lines), ("impedance", ~is_line, _add_impedances)):
        if kept.any():
            mva = rating["permanent_limit_mva"].to_numpy()[kept]
            labels = add(net, rows[kept], ends[:, kept], attached[:, kept], shunt[:, kept], mva)
            set_columns(net, table, labels, **dict(rating[kept].items()))
            if table == "impedance":  # it can have no switch that would show this
                open_end = np.select(
                    [attached[1] & ~attached[0], attached[0] & ~attached[1]], ["from", "to"], ""
                )
                set_columns(
                    net, table, labels, open_end=np.where(open_end == "", np.array(None), open_end)[kept]
                )


def _add_lines(net: Net, rows: pd.DataFrame, ends: Ints, attached: Flags, shunt: Any, mva: Floats) -> Ints:
    kv = net.bus["vn_kv"].to_numpy()[ends[0]]
    labels = add_rows(
        net,
        "line",
        pp.create_lines_from_parameters,
        rows,
        from_buses=ends[0],
        to_buses=ends[1],
        length_km=1.0,
        r_ohm_per_km=rows["r"],
        x_ohm_per_km=with_reactance(1j * rows["x"].to_numpy(), kv**2).imag,
        c_nf_per_km=shunt.sum(axis=0).imag / (2 * math.pi * net.f_hz) * 1e9,
        g_us_per_km=shunt.sum(axis=0).real * 1e6,
        max_i_ka=np.nan_to_num(mva / kv / math.sqrt(3), nan=PLACEHOLDER_RATING),
        max_loading_percent=100.0,
        in_service=attached.any(axis=0),
    )
    add_open_ends(net, "l", labels, rows.index, ends, attached)
    return labels


def _add_impedances(
    net: Net, rows: pd.DataFrame, ends: Ints, attached: Flags, shunt: Any, mva: Floats
) -> Ints:
    """With ohms z between the voltages u and v, the series impedance is z / (u v) per MVA.

    The rest of the admittance at the first end, u (u - v) / z, joins the charging there.
    """
    kv, base = net.bus["vn_kv"].to_numpy()[ends], np.nan_to_num(mva, nan=PLACEHOLDER_RATING)
    given = (rows["r"] + 1j * rows["x"]).to_numpy()
    ohm = with_reactance(given, kv.prod(axis=0))
    series = ohm / kv.prod(axis=0) * base
    rest = np.where(given == 0, 0, kv * (kv - kv[::-1]) / ohm)
    shunt = (shunt * kv**2 + rest) / base
    return add_rows(
        net,
        "impedance",
        pp.create_impedances,
        rows,
        from_buses=ends[0],
        to_buses=ends[1],
        sn_mva=base,
        rft_pu=series.real,
        xft_pu=series.imag,
        rtf_pu=series.real,
        xtf_pu=series.imag,
        gf_pu=shunt[0].real,
        bf_pu=shunt[0].imag,
        gt_pu=shunt[1].real,
        bt_pu=shunt[1].imag,
        in_service=attached.all(axis=0),
    )
