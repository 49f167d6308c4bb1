"""A net's phase shifters, with the shift and susceptance that pandapower's converter gives each position."""

import copy
from collections.abc import Collection

import numpy as np
from pandapower.control.controller.trafo_control import TrafoController
from pandapower.pypower.idx_brch import BR_R, BR_X, SHIFT, TAP

from pp_switching.adapters.pandapower.case import CHARACTERISTICS, build_case
from pp_switching.adapters.pandapower.inputs import BRANCH_BUSES, Net, flags, labels, numbers
from pp_switching.core.equipment import Shifter
from pp_switching.core.grid import WINDINGS, Element, Flags, Floats, Grid, element_id
from pp_switching.core.options import Options
from pp_switching.errors import listing, refuse_all, warn

_PARTS = {"trafo": ("trafo",), "trafo3w": WINDINGS}
_CHANGERS = {"trafo": ("tap", "tap2"), "trafo3w": ("tap",)}
_MOST_POSITIONS = 500
_NO_SHIFT = 1e-10  # rad


def read_shifters(net: Net, grid: Grid, options: Options) -> list[Shifter]:
    takes_all = isinstance(options.shiftable, str)
    listed = () if isinstance(options.shiftable, str) else options.shiftable or ()
    named = list(dict.fromkeys([*listed, *(options.taps or ())]))
    known = dict.fromkeys(grid.whole.get(branch, branch) for branch in grid.branches)
    transformers = {element: None for element in known if element[0] in _PARTS}
    found = {}
    for table in _PARTS:
        chosen = net[table].index.isin(
            [one[1] for one in transformers if one[0] == table and (takes_all or one in named)]
        )
        for changer in _CHANGERS[table]:
            for row, shifter in _shifters(net, grid.branch_index, table, changer, chosen).items():
                found[shifter.element], chosen[row] = shifter, False
    faults = [
        f"{element_id(element)} cannot shift the phase: {_fault(net, element)}"
        if element in transformers
        else f"{element_id(element)} is not a transformer that is in service and connected, so it has no "
        'tap to move. Name one as ("trafo", label) or ("trafo3w", label).'
        for element in named
        if element not in found
    ]
    for element in _sharing_a_characteristic(net, found):
        fault = (
            "it shares its id_characteristic_table with another transformer, and pandapower uses the values "
            "of one tap position for both. Give it a characteristic of its own."
        )
        if element in named:
            faults.append(f"The tap of {element_id(element)} cannot be moved: {fault}")
        else:
            warn(f"The tap of {element_id(element)} stays where it is: {fault}")
        del found[element]
    for element in [element for element in found if _is_off_load(net, element)]:
        if element in named:
            faults.append(
                f"The tap of {element_id(element)} cannot be moved under load, as the file says. Leave it "
                "out, or set its oltc to True."
            )
        del found[element]
    refuse_all(faults)
    if takes_all and not found:
        warn(
            'shiftable="all" finds no tap that can move and shifts the phase. A phase shifter needs tap_min, '
            "tap_max, tap_pos, tap_side, tap_changer_type and a step that turns the angle, and in an "
            "operator's file it must be able to move under load."
        )
    _warn_of_controllers(net, found)
    return list(found.values())


def _is_off_load(net: Net, element: Element) -> bool:
    """pandapower's default for `oltc` is False, so it counts only beside what a file says of its buses."""
    table, label = element
    return "node_breaker" in net.bus and not flags(net, table, "oltc", True)[net[table].index.get_loc(label)]


def tap_columns(net: Net, elements: Collection[Element]) -> dict[Element, str]:
    """The column with each shifter's position: that of the second tap changer where only that one shifts."""
    chosen = net.trafo.index.isin([label for table, label in elements if table == "trafo"])
    chosen &= _has_range(net, "trafo", "tap2")
    chosen[list(_shifters(net, dict.fromkeys(elements, 0), "trafo", "tap", chosen))] = False
    second = {("trafo", label) for label in net.trafo.index[chosen].tolist()}
    return {element: "tap2_pos" if element in second else "tap_pos" for element in elements}


def _range(net: Net, table: str, changer: str) -> tuple[Floats, Floats, Floats]:
    """The lowest whole position, the highest, and where the tap stands."""
    low, high, standing = (numbers(net, table, f"{changer}_{name}", np.nan) for name in ("min", "max", "pos"))
    return np.ceil(low), np.floor(high), standing


def _has_range(net: Net, table: str, changer: str) -> Flags:
    low, high, standing = _range(net, table, changer)
    return np.isfinite(standing) & (low < high) & (high < low + _MOST_POSITIONS)


def _fault(net: Net, element: Element) -> str:
    table, row = element[0], net[element[0]].index.get_loc(element[1])
    if any(_has_range(net, table, changer)[row] for changer in _CHANGERS[table]):
        return (
            "its tap does not change the angle. Set tap_side, tap_changer_type and tap_step_degree, or leave "
            "it out."
        )
    return (
        f"its tap has no range. Set tap_pos, and tap_min and tap_max to span 2 to {_MOST_POSITIONS} "
        "positions, or leave it out."
    )


def _shifters(
    net: Net, branch_index: dict[Element, int], table: str, changer: str, chosen: Flags
) -> dict[int, Shifter]:
    """By row of the table, those of the `chosen` whose shift this tap changer moves."""
    if not len(rows := np.flatnonzero(chosen & _has_range(net, table, changer))):
        return {}
    low, high, standing = (values[rows] for values in _range(net, table, changer))
    positions = np.vstack([standing, low + np.arange((high - low).max() + 1)[:, None]])
    valid = (positions <= high) & (positions != standing)
    if changer == "tap":
        valid &= _is_listed(net, table, rows, positions)
    valid[0] = True
    alone = copy.copy(net)
    dict.update(alone, {other: net[other].iloc[:0] for other in BRANCH_BUSES})
    trafos = net[table].iloc[rows]
    between = (net.switch["et"] == "b").to_numpy()
    kv = [net.bus["vn_kv"].reindex(net.switch[end][between]).to_numpy() for end in ("bus", "element")]
    if np.array_equal(*kv):  # then no other bus bears on theirs, and converting all of them is slow
        buses = net.bus.loc[np.unique(trafos[list(BRANCH_BUSES[table])])]
        dict.update(alone, bus=buses, switch=net.switch.iloc[:0])
    converted = []
    for position in np.where(valid, positions, standing):
        alone[table] = trafos.assign(**{f"{changer}_pos": position})
        converted.append(_convert(alone, table))
    shift, susceptance, *pi_model = np.stack(converted, axis=1)

    found = {}
    for at, label in enumerate(labels(alone, table)):
        branches = np.array([branch_index.get((part, label), -1) for part in _PARTS[table]])
        turn, size = (values[:, branches >= 0, at] for values in (shift - shift[0], susceptance))
        usable = valid[:, at] & (np.isfinite(turn) & (np.abs(size) > 0)).all(axis=1)
        usable &= (np.isinf(size) == np.isinf(size[0])).all(axis=1)
        turn, size = np.where(np.abs(turn) > _NO_SHIFT, turn, 0.0)[usable], size[usable]
        if turn.any():
            changes = turn.any(axis=0) | ~np.isclose(size, size[0], rtol=1e-12, atol=0).all(axis=0)
            found[int(rows[at])] = Shifter(
                element=(table, label),
                branches=branches[branches >= 0][changes],
                standing=standing[[at]],
                positions=positions[usable, at],
                shift=turn[:, changes],
                susceptance=size[:, changes],
                pi_model=np.array([part[usable, :, at][:, branches >= 0][:, changes] for part in pi_model]),
            )
    return found


def _convert(net: Net, table: str) -> Floats:
    """(5, windings, rows) the shift in rad, the susceptance in MW/rad, and `Shifter.pi_model`."""
    case = build_case(net, {other: np.ones(len(net[other]), dtype=bool) for other in BRANCH_BUSES})
    resistance, reactance, ratio, shift = case.branch[case.rows[table]][:, [BR_R, BR_X, TAP, SHIFT]].T
    with np.errstate(divide="ignore"):
        susceptance = np.where(ratio > 0, net.sn_mva / (reactance * ratio + 0.0), np.nan)
    pi_model = resistance / net.sn_mva, reactance / net.sn_mva, ratio
    return np.array([np.deg2rad(shift), susceptance, *pi_model]).reshape(5, -1, len(net[table]))


def _curves(net: Net, table: str) -> Floats:
    """The characteristic that each transformer uses, or NaN."""
    curve = numbers(net, table, "id_characteristic_table", np.nan)
    return np.where(flags(net, table, "tap_dependency_table", False), curve, np.nan)


def _is_listed(net: Net, table: str, rows: np.ndarray, positions: Floats) -> Flags:
    """pandapower makes up the values of a step that a characteristic lacks."""
    listed = np.ones(positions.shape, dtype=bool)
    for at, curve in enumerate(_curves(net, table)[rows]):
        if not np.isnan(curve):
            steps = numbers(net, CHARACTERISTICS, "step")
            on_curve = numbers(net, CHARACTERISTICS, "id_characteristic") == curve
            listed[:, at] = np.isin(positions[:, at], steps[on_curve])
    return listed


def _sharing_a_characteristic(net: Net, elements: Collection[Element]) -> list[Element]:
    curves = {table: _curves(net, table) for table in _PARTS}
    return [
        (table, label)
        for table, label in elements
        if (curves[table] == curves[table][net[table].index.get_loc(label)]).sum() > 1
    ]


def _warn_of_controllers(net: Net, elements: Collection[Element]) -> None:
    if "controller" not in net or not len(net.controller):
        return
    controlled = {
        (controller.element, label)
        for controller in net.controller["object"][flags(net, "controller", "in_service", True)]
        if isinstance(controller, TrafoController)
        for label in np.atleast_1d(controller.element_index).tolist()
    }
    if both := [element_id(element) for element in elements if element in controlled]:
        warn(
            f"{listing(both)}: a controller moves its tap too, so a power flow with controllers "
            "may leave the position of the result. Take the controller out of service, or leave the "
            "transformer out of shiftable."
        )
