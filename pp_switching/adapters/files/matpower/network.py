"""A MATPOWER case as a pandapower net with the same optimum, in DC and in AC.

Elements get the tables and labels that pandapower's ``from_mpc`` gives them. That converter is not used, as
it changes the optimum: it puts branches back in service, turns phase shifters round and drops cost offsets.

No AC data is refused here, as the case still solves in DC. What cannot be kept is named in a column of the
generator's table, and ``power_flow="ac"`` refuses it.
"""

import math
from typing import Any, TypeAlias

import numpy as np
import pandapower as pp
import pandas as pd
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from pp_switching.adapters.files.matpower.case import (
    ISOLATED,
    PIECEWISE,
    POLYNOMIAL,
    PV,
    REFERENCE,
    MatpowerCase,
)
from pp_switching.core.grid import PLACEHOLDER_RATING, Flags, Floats, Ints
from pp_switching.errors import InputError, warn

Net: TypeAlias = Any

_DEFAULT_KV = 100.0  # for a bus with no base voltage; per-unit data does not depend on it

_COST_COLUMNS = ("cq0_eur", "cq1_eur_per_mvar", "cq2_eur_per_mvar2")


def to_net(case: MatpowerCase) -> Net:
    net = pp.create_empty_network(name=case.path.stem, sn_mva=case.base_mva)
    _add_buses(net, case.bus)
    _add_branches(net, case)
    units = _add_generators(net, case)
    _add_costs(net, case, units)
    add_charging(net, case)
    add_reactive_data(net, case, units)
    return net


def _labels(bus_numbers: pd.Series) -> Ints:
    return bus_numbers.to_numpy(dtype=np.int64) - 1


def _add_buses(net: Net, bus: pd.DataFrame) -> None:
    labels = _labels(bus["number"])
    pp.create_buses(
        net,
        len(bus),
        index=labels,
        name=(labels + 1).tolist(),
        vn_kv=bus["kv"].where(bus["kv"].between(0, np.inf, inclusive="neither"), _DEFAULT_KV).to_numpy(),
        zone=bus["zone"].to_numpy(),
        in_service=(bus["type"] != ISOLATED).to_numpy(),
        max_vm_pu=bus["vmax"].to_numpy(),
        min_vm_pu=bus["vmin"].to_numpy(),
    )
    p, q, g, b = (bus[column].to_numpy() for column in ("pd", "qd", "gs", "bs"))
    if (rows := (p > 0) | ((p == 0) & (q != 0))).any():
        pp.create_loads(net, labels[rows], p[rows], q[rows], controllable=False)
    if (rows := p < 0).any():
        pp.create_sgens(net, labels[rows], -p[rows], -q[rows], controllable=False)
    if (rows := (g != 0) | (b != 0)).any():
        voltage = net.bus["vn_kv"].to_numpy()[rows]
        pp.create_shunts(net, labels[rows], p_mw=g[rows], q_mvar=-b[rows], vn_kv=voltage)


def _add_branches(net: Net, case: MatpowerCase) -> None:
    branch = case.branch.assign(
        from_kv=net.bus["vn_kv"].loc[_labels(case.branch["from_bus"])].to_numpy(),
        to_kv=net.bus["vn_kv"].loc[_labels(case.branch["to_bus"])].to_numpy(),
        tap=case.branch["tap"].replace(0.0, 1.0),
        is_rated=case.branch["rate_a"].between(0, np.inf, inclusive="neither"),
    )
    branch["mva"] = branch["rate_a"].where(branch["is_rated"], PLACEHOLDER_RATING)
    is_trafo = (branch["tap"] != 1) | (branch["shift"] != 0)
    is_line = ~is_trafo & (branch["from_kv"] == branch["to_kv"])
    kinds = (
        ("line", is_line, _add_lines),
        ("trafo", is_trafo, _add_trafos),
        ("impedance", ~is_line & ~is_trafo, _add_impedances),
    )
    for table, chosen, add in kinds:
        if chosen.any():
            rows = branch[chosen]
            add(net, {name: column.to_numpy() for name, column in rows.items()})
            net[table] = net[table].assign(**_common_columns(rows))


def _common_columns(branch: pd.DataFrame) -> dict[str, Any]:
    rows = branch.index.to_numpy() + 1
    ends = zip(branch["from_bus"].tolist(), branch["to_bus"].tolist(), rows.tolist(), strict=True)
    lowest, highest = branch["angmin"].to_numpy(), branch["angmax"].to_numpy()
    # To MATPOWER, a full turn is no limit, and neither is a pair of zeros.
    is_limited = (lowest != 0) | (highest != 0)
    return {
        "name": np.array([f"{start:.0f}-{end:.0f} (row {row})" for start, end, row in ends], dtype=object),
        "in_service": branch["status"].to_numpy() > 0,
        "matpower_row": rows,
        "min_angle_degree": np.where(is_limited & (lowest > -360), lowest, np.nan),
        "max_angle_degree": np.where(is_limited & (highest < 360), highest, np.nan),
    }


def _ends(branch: dict[str, Any]) -> tuple[Ints, Ints]:
    return branch["from_bus"].astype(np.int64) - 1, branch["to_bus"].astype(np.int64) - 1


def _add_lines(net: Net, branch: dict[str, Any]) -> None:
    ohm = branch["from_kv"] ** 2 / net.sn_mva
    pp.create_lines_from_parameters(
        net,
        *_ends(branch),
        length_km=1.0,
        r_ohm_per_km=branch["r"] * ohm,
        x_ohm_per_km=branch["x"] * ohm,
        c_nf_per_km=branch["b"] / ohm / (2 * math.pi * net.f_hz) * 1e9,
        max_i_ka=np.where(
            branch["is_rated"], branch["mva"] / branch["from_kv"] / math.sqrt(3), PLACEHOLDER_RATING
        ),
        max_loading_percent=100.0,
    )


def _add_trafos(net: Net, branch: dict[str, Any]) -> None:
    """The from bus is the hv side whatever its voltage, so tap, shift and flow keep the file's direction."""
    percent = 100 * branch["mva"] / net.sn_mva
    pp.create_transformers_from_parameters(
        net,
        *_ends(branch),
        sn_mva=branch["mva"],
        vn_hv_kv=branch["from_kv"],
        vn_lv_kv=branch["to_kv"],
        vk_percent=np.where(branch["x"] < 0, -1, 1) * np.hypot(branch["r"], branch["x"]) * percent,
        vkr_percent=branch["r"] * percent,
        pfe_kw=0.0,
        i0_percent=0.0,
        shift_degree=branch["shift"],
        tap_side="hv",
        tap_neutral=0,
        tap_pos=np.sign(branch["tap"] - 1),
        tap_step_percent=np.abs(branch["tap"] - 1) * 100,
        tap_changer_type="Ratio",
        max_loading_percent=100.0,
    )


def _add_impedances(net: Net, branch: dict[str, Any]) -> None:
    scale = branch["mva"] / net.sn_mva
    r, x, g, b = branch["r"] * scale, branch["x"] * scale, np.zeros(len(scale)), branch["b"] / scale / 2
    series = {"rft_pu": r, "xft_pu": x, "rtf_pu": r, "xtf_pu": x}
    pp.create_impedances(
        net, *_ends(branch), sn_mva=branch["mva"], gf_pu=g, gt_pu=g, bf_pu=b, bt_pu=b, **series
    )


def _add_generators(net: Net, case: MatpowerCase) -> pd.DataFrame:
    """The table (``et``) and label (``element``) of each row."""
    gen = case.gen
    position = net.bus.index.get_indexer(_labels(gen["bus"]))
    bus_type = case.bus["type"].to_numpy()[position]
    in_service = gen["status"].to_numpy() > 0
    is_first = ~gen["bus"].duplicated().to_numpy()
    is_ext_grid = is_first & (bus_type == REFERENCE)
    is_slack = _extra_slacks(net, case, position, in_service & (bus_type != ISOLATED), is_ext_grid)
    is_gen = (is_first & (bus_type == PV)) | is_slack
    voltage = gen.groupby("bus")["vg"].transform("first").to_numpy()

    def shared(rows: Flags) -> dict[str, Any]:
        limits = {"max_p_mw": "pmax", "min_p_mw": "pmin", "max_q_mvar": "qmax", "min_q_mvar": "qmin"}
        return {name: gen[column].to_numpy()[rows] for name, column in limits.items()} | {
            "in_service": in_service[rows],
            "name": [f"generator at {bus:.0f} (row {row + 1})" for row, bus in gen["bus"][rows].items()],
        }

    buses, p, q = _labels(gen["bus"]), gen["pg"].fillna(0.0).to_numpy(), gen["qg"].to_numpy()
    table = np.select([is_ext_grid, is_gen], ["ext_grid", "gen"], "sgen")
    element = np.zeros(len(gen), dtype=int)
    if (rows := is_ext_grid).any():
        angle = np.nan_to_num(case.bus["va"].to_numpy()[position[rows]])
        _create_ext_grids(net, bus=buses[rows], vm_pu=voltage[rows], va_degree=angle, **shared(rows))
        net.ext_grid["controllable"] = True  # MATPOWER's OPF does not hold the reference bus's voltage
        element[rows] = net.ext_grid.index
    if (rows := table == "gen").any():
        element[rows] = pp.create_gens(
            net, buses[rows], p[rows], voltage[rows], slack=is_slack[rows], controllable=True, **shared(rows)
        )
    if (rows := table == "sgen").any():
        element[rows] = pp.create_sgens(net, buses[rows], p[rows], q[rows], controllable=True, **shared(rows))
    return pd.DataFrame({"et": table, "element": element})


def _create_ext_grids(net: Net, **columns: Any) -> None:
    """pandapower creates them only one by one, and copies the table each time."""
    pp.create_ext_grid(net, **{name: values[0] for name, values in columns.items()})
    copies = net.ext_grid.iloc[[0] * len(columns["bus"])].reset_index(drop=True)
    net.ext_grid = copies.assign(**columns).astype(copies.dtypes)


def _extra_slacks(net: Net, case: MatpowerCase, position: Ints, running: Flags, is_ext_grid: Flags) -> Flags:
    """MATPOWER dispatches every island, pandapower only those with a slack: the largest unit becomes one."""
    ends = np.array([net.bus.index.get_indexer(_labels(case.branch[end])) for end in ("from_bus", "to_bus")])
    conducts = (case.branch["status"].to_numpy() > 0) & net.bus["in_service"].to_numpy()[ends].all(axis=0)
    links = coo_array((np.ones(conducts.sum()), tuple(ends[:, conducts])), shape=(len(net.bus),) * 2)
    bus_island = connected_components(links, directed=False)[1]
    references = pd.Series(bus_island)[case.bus["type"] == REFERENCE]
    if (repeated := references.duplicated()).any():
        warn(
            f"{case.path}: bus {case.bus['number'][repeated.idxmax()]:.0f} is a second reference bus in its "
            "island. MATPOWER would fix both angles; here only one is fixed. Give one of them type 2."
        )
    island = bus_island[position]
    candidates = case.gen["pmax"][running & ~np.isin(island, island[running & is_ext_grid])]
    return case.gen.index.isin(candidates.groupby(island[candidates.index]).idxmax())


def _add_costs(net: Net, case: MatpowerCase, units: pd.DataFrame) -> None:
    if not len(case.gencost):
        return
    model, count = case.gencost[:, 0], case.gencost[:, 3]
    case.refuse(
        "gencost",
        ~np.isin(model, [PIECEWISE, POLYNOMIAL]),
        "model must be 1 (piecewise) or 2 (polynomial). Correct it.",
    )
    length = np.where(model == PIECEWISE, 2 * count, count)
    fits = np.isin(count, np.arange(case.gencost.shape[1])) & (length <= case.gencost.shape[1] - 4)
    case.refuse("gencost", ~fits, "n does not match the figures that follow it. Correct column 4.")
    figures = [row[4 : 4 + int(size)] for row, size in zip(case.gencost, length, strict=True)]
    complete = np.array([np.isfinite(row).all() for row in figures])
    case.refuse("gencost", ~complete, "a figure is missing or not finite. Check n and the figures after it.")
    is_beyond = np.arange(case.gencost.shape[1]) >= 4 + length[:, None]
    if (surplus := (is_beyond & (np.nan_to_num(case.gencost) != 0)).any(axis=1)).any():
        warn(
            f"{case.path}, gencost row {surplus.argmax() + 1}: more figures follow than n (column 4) calls "
            "for. As in MATPOWER, the last ones are not read. Check n, here and in the rows below."
        )

    polynomial = np.flatnonzero(model == POLYNOMIAL)
    is_cubic = np.array([row[:-3].any() for row in figures]) & (model == POLYNOMIAL)
    case.refuse("gencost", is_cubic, "a cost above degree 2 cannot be modelled. Make it piecewise linear.")
    terms = np.array([np.r_[0, 0, 0, figures[row]][-3:] for row in polynomial]).reshape(-1, 3)
    columns = dict(zip(("cp2_eur_per_mw2", "cp1_eur_per_mw", "cp0_eur"), terms.T, strict=True))
    _fill(net, "poly_cost", units.iloc[polynomial].assign(**columns))
    for column in net.poly_cost.filter(like="redispatch_"):
        net.poly_cost[column] = np.nan  # the file has no such prices, and 0 would make redispatch free

    if len(piecewise := np.flatnonzero(model == PIECEWISE)):
        curves = [_curve(case, row, figures[row]) for row in piecewise.tolist()]
        points, offsets = (pd.Series(column, index=piecewise) for column in zip(*curves, strict=True))
        _fill(net, "pwl_cost", units.iloc[piecewise].assign(power_type="p", points=points))
        net.pwl_cost["cp0_eur"] = offsets.to_numpy()


def _fill(net: Net, table: str, rows: pd.DataFrame) -> None:
    empty = net[table]
    net[table] = (
        rows.reset_index(drop=True).reindex(columns=empty.columns, fill_value=0.0).astype(empty.dtypes)
    )


def _curve(case: MatpowerCase, row: int, figures: Floats) -> tuple[list[list[float]], float]:
    """pandapower's points, and the constant that they cannot hold, as their curve starts at the origin."""
    power, cost = figures[0::2], figures[1::2]
    if len(power) < 2 or (np.diff(power) <= 0).any():
        raise InputError(
            f"{case.path}, gencost row {row + 1}: give at least two points, in order of rising MW."
        )
    slope = np.diff(cost) / np.diff(power)
    return np.column_stack([power[:-1], power[1:], slope]).tolist(), cost[0] - slope[0] * power[0]


def add_charging(net: Net, case: MatpowerCase) -> None:
    """A ward at each end of a trafo, whose own magnetising branch is inductive and changes its reactance.

    Wards, not shunts, so that ``net.shunt`` stays the file's bus shunts.
    """
    if not len(net.trafo):
        return
    branch = case.branch.iloc[net.trafo["matpower_row"].to_numpy() - 1]
    charged = (branch["b"] != 0).to_numpy()
    if not charged.any():
        return
    trafo, branch = net.trafo[charged], branch[charged]
    half = branch["b"].to_numpy() * case.base_mva / 2
    drawn = -np.column_stack([half / branch["tap"].replace(0.0, 1.0).to_numpy() ** 2, half]).ravel()
    buses, zeros = trafo[["hv_bus", "lv_bus"]].to_numpy(), np.zeros(len(drawn))
    conducts = trafo["in_service"].to_numpy() & np.isin(buses, net.bus.index[net.bus["in_service"]]).all(
        axis=1
    )
    pp.create_wards(
        net,
        buses.ravel(),
        ps_mw=zeros,
        qs_mvar=zeros,
        pz_mw=zeros,
        qz_mvar=drawn,
        name=[f"charging of {name}" for name in trafo["name"].repeat(2)],
        in_service=conducts.repeat(2),
    )
    net.ward["matpower_row"] = trafo["matpower_row"].to_numpy().repeat(2)
    net.ward["trafo_side"] = np.array(["hv", "lv"] * len(trafo), dtype=object)


def add_reactive_data(net: Net, case: MatpowerCase, units: pd.DataFrame) -> None:
    """`units` has the table (``et``) and label (``element``) of each generator."""
    left_out = np.full(len(units), "", dtype=object)
    if len(case.reactive_cost):
        terms = np.array([_polynomial(row) for row in case.reactive_cost])
        left_out[np.isnan(terms).any(axis=1)] = "a reactive cost that is no polynomial of degree 2 or less"
        for table, model in (("poly_cost", POLYNOMIAL), ("pwl_cost", PIECEWISE)):
            if (coefficients := np.nan_to_num(terms[case.gencost[:, 0] == model])).any():
                net[table][list(_COST_COLUMNS)] = coefficients
    left_out[_has_capability_curve(case)] = "a PQ capability curve"
    for table in units["et"][left_out != ""].unique():
        net[table]["matpower_left_out"] = left_out[units["et"] == table]


def _polynomial(row: Floats) -> Floats:
    """The constant, linear and quadratic term of a row of gencost, or NaN if it is no such polynomial."""
    model, count, figures = row[0], row[3], row[4:]
    terms = np.full(3, np.nan)
    if model == POLYNOMIAL and count in range(len(figures) + 1):
        rising = np.r_[figures[: int(count)][::-1], 0, 0, 0]
        terms = terms if rising[3:].any() else rising[:3]
    elif model == PIECEWISE and count in range(2, len(figures) // 2 + 1):
        power, cost = figures[: 2 * int(count)].reshape(-1, 2).T
        with np.errstate(all="ignore"):
            slope = np.diff(cost) / np.diff(power)
            if np.allclose(slope, slope[0], rtol=1e-9, atol=0):
                terms = np.array([cost[0] - slope[0] * power[0], slope[0], 0.0])
    return terms if np.isfinite(terms).all() else np.full(3, np.nan)


def _has_capability_curve(case: MatpowerCase) -> Flags:
    """By generator: whether a line of its curve cuts off a corner of its limits, as MATPOWER asks."""
    first, second, first_min, first_max, second_min, second_max = np.nan_to_num(case.capability).T
    with np.errstate(all="ignore"):
        along = (case.gen[["pmin", "pmax"]].to_numpy().T - first) / (second - first)
        above = first_max + along * (second_max - first_max) < case.gen["qmax"].to_numpy()
        below = first_min + along * (second_min - first_min) > case.gen["qmin"].to_numpy()
    cuts = (above & (first_max != second_max)) | (below & (first_min != second_min))
    return (first != second) & cuts.any(axis=0)
