"""Transformers, with the steps of one tap changer each as a characteristic.

In pypowsybl a winding is an ideal transformer, which multiplies the voltage of its bus by rho and advances
it by alpha, then the magnetising admittance, then the series impedance.
"""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandapower as pp
import pandas as pd

from pp_switching.adapters.files.powsybl.buses import Buses, add_open_ends
from pp_switching.adapters.files.powsybl.ratings import SIDES, Ratings
from pp_switching.adapters.files.powsybl.tables import (
    Net,
    add_rows,
    refuse,
    set_columns,
    warn_of,
    with_reactance,
)
from pp_switching.core.grid import PLACEHOLDER_RATING, Complexes, Floats, Ints

_WINDINGS = ("hv", "mv", "lv")
_NEARLY_NONE = 1e-9  # pandapower divides by the share of the impedance before the magnetising branch


@dataclass(frozen=True, eq=False)
class _Changer:
    """Its steps, each relative to the one at which it stands."""

    standing: int
    positions: Ints
    ratio: Floats  # factors on pandapower's ratio
    degrees: Floats  # added to pandapower's shift
    resistance: Floats  # factors
    reactance: Floats  # factors
    shifts: bool
    on_load: bool

    def impedances(self, standing: complex) -> Complexes:
        return standing.real * self.resistance + 1j * standing.imag * self.reactance


def add_transformers(path: Path, net: Net, network: Any, buses: Buses, ratings: Ratings) -> None:
    changers = _changers(path, network.get_ratio_tap_changers(), network.get_ratio_tap_changer_steps())
    shifters = network.get_phase_tap_changers()
    changers |= _changers(path, shifters, network.get_phase_tap_changer_steps())
    warn_of(
        path,
        shifters.index[shifters["regulating"]],
        "this phase shifter regulates its flow in the file, but here its tap stays where it is. To let it "
        "move, name it in shiftable.",
    )
    curves: list[dict[str, Any]] = []
    if len(rows := network.get_2_windings_transformers(all_attributes=True)):
        _add_two_windings(net, rows, buses, ratings, changers, curves)
    if len(rows := network.get_3_windings_transformers(all_attributes=True)):
        _add_three_windings(path, net, rows, buses, ratings, changers, curves)
    if curves:
        steps = pd.concat(map(pd.DataFrame, curves), ignore_index=True)
        net["trafo_characteristic_table"] = steps.astype({"id_characteristic": int, "step": int})


def _changers(path: Path, changers: pd.DataFrame, steps: pd.DataFrame) -> dict[tuple[str, str], _Changer]:
    """By transformer and side, which is "" for two windings."""
    steps, found = steps.reset_index(), {}
    rows = steps.groupby(["id", "side"]).indices
    values = steps.reindex(columns=["position", "rho", "alpha", "r", "x"], fill_value=0.0).to_numpy(float)
    for name, side, tap, on_load in changers[["side", "tap", "oltc"]].itertuples():
        position, rho, alpha, r, x = values[rows[name, side]].T
        if tap not in position:
            refuse(path, [name], "its tap has no position. Export the network with its set-points.")
        at = int(np.argmax(position == tap))
        r, x = (
            (100 + percent) / (100 + percent[at]) if percent[at] != -100 else np.ones(len(percent))
            for percent in (r, x)
        )
        found[name, side] = _Changer(
            int(tap), position.astype(int), rho[at] / rho, alpha[at] - alpha, r, x, "alpha" in steps, on_load
        )
    return found


def _short_circuit(percent: Complexes, name: str = "") -> dict[str, Floats]:
    total = np.where(percent.imag < 0, -1, 1) * np.abs(percent)
    return {f"vk{name}_percent": total, f"vkr{name}_percent": percent.real}


def _magnetising(mva: Complexes, base: Floats) -> dict[str, Floats]:
    return {"pfe_kw": mva.real * 1e3, "i0_percent": np.abs(mva) / base * 100}


def _inductive_part(admittance: Complexes) -> Complexes:
    return admittance.real + 1j * np.minimum(admittance.imag, 0.0)


def _set_changers(net: Net, table: str, labels: Ints, changers: list[_Changer], first_curve: int) -> None:
    # pandapower knows this column only for two windings, and adds no row beside unknown booleans.
    net[table]["oltc"] = pd.Series(False, net[table].index, bool if table == "trafo" else object)
    if changers:
        set_columns(
            net,
            table,
            labels,
            tap_side="hv",
            tap_changer_type="Tabular",
            tap_dependency_table=True,
            id_characteristic_table=first_curve + np.arange(len(labels)),
            oltc=[changer.on_load for changer in changers],
            tap_pos=[changer.standing for changer in changers],
            tap_min=[changer.positions.min() for changer in changers],
            tap_max=[changer.positions.max() for changer in changers],
        )


def _fixed_ratio(changer: str, ratio: Floats) -> dict[str, Any]:
    """A tap of one step, so that the rated voltages stay the buses', at which the ratings are meant."""
    columns = {"side": "hv", "changer_type": "Ratio", "neutral": 0.0, "step_degree": 0.0}
    steps = {"pos": np.sign(ratio - 1), "step_percent": np.abs(ratio - 1) * 100}
    return {f"{changer}_{name}": value for name, value in (columns | steps).items()}


def _add_two_windings(
    net: Net,
    rows: pd.DataFrame,
    buses: Buses,
    ratings: Ratings,
    changers: dict[tuple[str, str], _Changer],
    curves: list[dict[str, Any]],
) -> None:
    """Side 1 is the hv side whatever its voltage, so tap, shift and flow keep the file's direction."""
    ends = np.array([buses.of(rows, side) for side in (1, 2)])
    attached = np.array([buses.is_attached(rows, side) for side in (1, 2)])
    kv = buses.kv(ends)
    rating = ratings.of_branches(rows.index, kv)
    normal = rating["permanent_limit_mva"].to_numpy()
    base = np.where(np.isnan(normal), rows["rated_s"].fillna(net.sn_mva), normal)
    r, x, g, b = (rows[f"{part}_at_current_tap"].to_numpy() for part in "rxgb")
    percent = with_reactance(r + 1j * x, kv[1] ** 2) / kv[1] ** 2 * base * 100
    admittance = (g + 1j * b) * kv[1] ** 2
    magnetising = _inductive_part(admittance)
    ratio, shift = kv[1] / kv[0] / rows["rho"].to_numpy(), 0.0 - rows["alpha"].to_numpy()
    is_tapped = np.array([(name, "") in changers for name in rows.index])
    labels = add_rows(
        net,
        "trafo",
        pp.create_transformers_from_parameters,
        rows,
        hv_buses=ends[0],
        lv_buses=ends[1],
        sn_mva=base,
        vn_hv_kv=kv[0],
        vn_lv_kv=kv[1],
        shift_degree=np.where(is_tapped, 0.0, shift),
        in_service=attached.any(axis=0),
        **_short_circuit(percent),
        **_magnetising(magnetising, base),
    )
    set_columns(
        net,
        "trafo",
        labels,
        max_loading_percent=np.where(np.isnan(normal), np.nan, 100.0),
        **dict(rating.items()),
        leakage_resistance_ratio_hv=_NEARLY_NONE,
        leakage_reactance_ratio_hv=_NEARLY_NONE,
    )
    if (fixed := ~is_tapped & (ratio != 1)).any():
        set_columns(net, "trafo", labels[fixed], **_fixed_ratio("tap", ratio[fixed]))
    by_row = [changers[name, ""] for name in rows.index[is_tapped]]
    _set_changers(net, "trafo", labels[is_tapped], by_row, len(curves))
    for row, changer in zip(np.flatnonzero(is_tapped), by_row, strict=True):
        steps = _steps(len(curves), changer, ratio[row], shift[row])
        curves.append(steps | _short_circuit(changer.impedances(percent[row])))
    add_open_ends(net, "t", labels, rows.index, ends, attached)
    charging = (admittance - magnetising).imag / ratio**2
    if (has_ward := charging != 0).any():
        _add_charging(net, rows[has_ward], ends[0, has_ward], charging[has_ward], attached[:, has_ward])


def _steps(curve: int, changer: _Changer, ratio: float, shift: float) -> dict[str, Any]:
    return {
        "id_characteristic": curve,
        "step": changer.positions,
        "voltage_ratio": ratio * changer.ratio,
        "angle_deg": shift + changer.degrees,
    }


def _add_charging(net: Net, rows: pd.DataFrame, bus: Ints, mvar: Floats, attached: Any) -> None:
    """A pandapower trafo cannot hold capacitive charging. The ward of the same name follows it."""
    zero = np.zeros(len(rows))
    powers = {"ps_mw": zero, "qs_mvar": zero, "pz_mw": zero, "qz_mvar": -mvar}
    labels = add_rows(net, "ward", pp.create_wards, rows, False, buses=bus, **powers)
    set_columns(net, "ward", labels, trafo_side="hv", in_service=attached.all(axis=0))


def _add_three_windings(
    path: Path,
    net: Net,
    rows: pd.DataFrame,
    buses: Buses,
    ratings: Ratings,
    changers: dict[tuple[str, str], _Changer],
    curves: list[dict[str, Any]],
) -> None:
    """pandapower gives pypowsybl's DC flows only if its one tap is at the hv winding and holds that ratio.

    So the windings go by voltage, except that one with a phase shifter comes first.
    """

    def by_leg(column: str) -> np.ndarray:
        return np.array([rows[column.format(leg)] for leg in (1, 2, 3)])

    ends = np.array([buses.of(rows, leg) for leg in (1, 2, 3)])
    shifts = np.array(
        [[getattr(changers.get((n, side)), "shifts", False) for n in rows.index] for side in SIDES]
    )
    order = np.lexsort((-buses.kv(ends), ~shifts), axis=0)

    def ordered(values: Any) -> np.ndarray:
        return np.take_along_axis(np.asarray(values), order, axis=0)

    ends, sides = ordered(ends), np.array(SIDES)[order]
    limits = [ratings.at((rows.index, side, kv)) for side, kv in zip(sides, buses.kv(ends), strict=True)]
    normal = np.array([limit["permanent_limit_mva"] for limit in limits])
    attached, kv = ordered([buses.is_attached(rows, leg) for leg in (1, 2, 3)]), buses.kv(ends)
    is_rated, star = ~np.isnan(normal).all(axis=0), rows["rated_u0"].to_numpy()
    unrated = np.where(
        is_rated, PLACEHOLDER_RATING, np.nan_to_num(ordered(by_leg("rated_s{}")), nan=net.sn_mva)
    )
    base = np.where(np.isnan(normal), unrated, normal)
    r, x, g, b = (ordered(by_leg(part + "{}_at_current_tap")) for part in "rxgb")
    impedance, admittance = with_reactance(r + 1j * x, star**2) / star**2, (g + 1j * b).sum(axis=0) * star**2
    magnetising = _inductive_part(admittance)
    ratio, alpha = star / kv / ordered(by_leg("rho{}")), ordered(by_leg("alpha{}"))
    fault = "the reactance between two of its windings is negative, which pandapower cannot hold. Correct it."
    refuse(path, rows.index[((impedance + np.roll(impedance, -1, axis=0)).imag < 0).any(axis=0)], fault)
    fault = "its magnetising admittance is capacitive, and is left out."
    warn_of(path, rows.index[np.abs(admittance - magnetising) > 1e-3], f"{fault} This matters only in AC.")
    warn_of(path, rows.index[shifts.sum(axis=0) > 1], "only one of its phase shifters can be moved.")

    by_row = [changers.get((name, SIDES[leg])) for name, leg in zip(rows.index, order[0], strict=True)]
    is_tapped = np.array([changer is not None for changer in by_row])
    turn = np.where(is_tapped, 0.0, alpha[0])
    labels = add_rows(
        net,
        "trafo3w",
        pp.create_transformers3w_from_parameters,
        rows,
        **{f"{name}_buses": ends[at] for at, name in enumerate(_WINDINGS)},
        **{f"sn_{name}_mva": base[at] for at, name in enumerate(_WINDINGS)},
        vn_hv_kv=kv[0],
        vn_mv_kv=kv[1] * ratio[1],
        vn_lv_kv=kv[2] * ratio[2],
        shift_mv_degree=alpha[1] - turn,
        shift_lv_degree=alpha[2] - turn,
        in_service=attached.any(axis=0),
        **_pairs(impedance, magnetising, base),
        **_magnetising(magnetising, base[0]),
    )
    set_columns(
        net,
        "trafo3w",
        labels,
        max_loading_percent=np.where(is_rated, 100.0, np.nan),
        **{
            f"{column}_{name}": limits[at][column]
            for at, name in enumerate(_WINDINGS)
            for column in limits[at]
        },
        **{f"origin_side_{name}": sides[at] for at, name in enumerate(_WINDINGS)},
    )
    if (fixed := ~is_tapped & (ratio[0] != 1)).any():
        set_columns(net, "trafo3w", labels[fixed], **_fixed_ratio("tap", ratio[0, fixed]))
    tapped = [(row, changer) for row, changer in enumerate(by_row) if changer is not None]
    _set_changers(net, "trafo3w", labels[is_tapped], [changer for _, changer in tapped], len(curves))
    for row, changer in tapped:
        stepped = np.repeat(impedance[:, [row]], len(changer.positions), axis=1)
        stepped[0] = changer.impedances(impedance[0, row])
        steps = _steps(len(curves), changer, ratio[0, row], 0.0 - alpha[0, row])
        curves.append(steps | _pairs(stepped, magnetising[row], base[:, [row]]))
    add_open_ends(net, "t3", labels, rows.index, ends, attached)


def _pairs(impedance: Complexes, magnetising: Any, base: Floats) -> dict[str, Floats]:
    """The short-circuit voltages hv-mv, mv-lv and lv-hv, from (3, rows) impedances per MVA.

    pandapower puts the admittance y in the middle of the hv winding, which makes its z into z + y z² / 4.
    """
    star = impedance.copy()
    star[0] = 2 * impedance[0] / (1 + np.sqrt(1 + magnetising * impedance[0]))
    percent = (star + np.roll(star, -1, axis=0)) * np.minimum(base, np.roll(base, -1, axis=0)) * 100
    pairs = (_short_circuit(percent[at], f"_{name}") for at, name in enumerate(_WINDINGS))
    return {column: values for pair in pairs for column, values in pair.items()}
