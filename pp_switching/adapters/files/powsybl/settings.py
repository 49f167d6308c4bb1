"""The statuses, taps and set-points of pypowsybl's network: to set them, and to compare two networks."""

from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from pp_switching.adapters.files.powsybl.ratings import SIDES

Setting: TypeAlias = tuple[str, str, str]
"""pypowsybl's table, id and column. The column of a tap ends in its side, as ``"tapONE"``."""

_HELD = {"q": "local_target_q", "v": "local_target_v"}
UNITS = {
    "generators": (1.0, {"p": "target_p"} | _HELD),
    "batteries": (1.0, {"p": "target_p", "q": "local_target_q"}),
    "loads": (-1.0, {"p": "p0", "q": "q0"}),
    "static_var_compensators": (-1.0, _HELD),
    "vsc_converter_stations": (1.0, _HELD),
}
"""By table, the sign of power into the grid, and the columns of the set-points."""
_ENDS = {"injections": [""], "branches": ["1", "2"], "3_windings_transformers": ["1", "2", "3"]}
_OF_A_TAP = ("rho{}", "alpha{}", "r{}_at_current_tap", "x{}_at_current_tap")
_COLUMNS = {
    "switches": ["open"],
    "2_windings_transformers": [column.format("") for column in _OF_A_TAP],
    "3_windings_transformers": [column.format(side) for side in "123" for column in _OF_A_TAP],
    **{
        kind: [*columns.values()] + ["regulation_value"] * (kind != "loads")
        for kind, (_, columns) in UNITS.items()
    },
}
TAPS = ("phase_tap_changers", "ratio_tap_changers")


def update(network: Any, setting: Setting, value: float) -> None:
    kind, name, column = setting
    if kind in TAPS and column != "tap":
        kind, column = "3_windings_transformers", f"{kind[:5]}_tap_position{SIDES.index(column[3:]) + 1}"
    is_flag = column.startswith(("open", "connected"))
    getattr(network, f"update_{kind}")(id=name, **{column: bool(value) if is_flag else value})


def settings(network: Any) -> pd.Series:
    """By `Setting`, as numbers, and with the ratio, angle and impedance that each tap gives."""
    found: dict[Setting, float] = {}
    for kind, columns in _COLUMNS.items():
        for column, values in getattr(network, f"get_{kind}")(attributes=columns).items():
            found |= {(kind, name, column): value for name, value in values.items()}
    for kind, sides in _ENDS.items():
        for side in sides:  # In a node-breaker model, only switches connect an end.
            rows = getattr(network, f"get_{kind}")(attributes=[f"connected{side}", f"node{side}"])
            connected = rows[f"connected{side}"][rows[f"node{side}"] < 0]
            found |= {(kind, name, f"connected{side}"): value for name, value in connected.items()}
    for kind in TAPS:
        changers = getattr(network, f"get_{kind}")()[["side", "tap"]]
        found |= {(kind, name, f"tap{side}"): tap for name, side, tap in changers.itertuples()}
    return pd.Series(found, dtype=float)


def nodes(network: Any) -> pd.Series:
    """By id and side, the bus of the power flow at each end of an element, or "" if it is at none."""
    busbars = network.get_busbar_sections(attributes=[]).index
    found: dict[tuple[str, str], str] = {}
    for kind, sides in _ENDS.items():
        rows = getattr(network, f"get_{kind}")(attributes=[f"bus{side}_id" for side in sides])
        for side in sides:
            found |= {
                (name, side): bus
                for name, bus in rows[f"bus{side}_id"].drop(busbars, errors="ignore").items()
            }
    return pd.Series(found, dtype=object)


def connected_alike(first: pd.Series, second: pd.Series) -> pd.Series:
    """For each end that both of these `nodes` have, whether it meets the same others in both."""
    ends = pd.concat({"first": first, "second": second}, axis="columns", join="inner")
    ends = ends.mask(ends == "", pd.Series(np.arange(len(ends)).astype(str), ends.index), axis="index")
    sizes = [ends.groupby(by)["first"].transform("size") for by in ("first", "second", ["first", "second"])]
    return (sizes[0] == sizes[2]) & (sizes[1] == sizes[2])
