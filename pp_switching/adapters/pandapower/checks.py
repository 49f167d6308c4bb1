"""What must hold for a net's tables before anything is read from them."""

import contextlib
import math
import numbers
from collections.abc import Iterator

import pandas as pd

from pp_switching.adapters.pandapower.tables import Net, bus_positions, flags, listing, refuse
from pp_switching.errors import InputError

BRANCH_BUSES = {
    "line": ("from_bus", "to_bus"),
    "trafo": ("hv_bus", "lv_bus"),
    "trafo3w": ("hv_bus", "mv_bus", "lv_bus"),
    "impedance": ("from_bus", "to_bus"),
}
SWITCH_TYPES = {"line": "l", "trafo": "t", "trafo3w": "t3"}
UNIT_TABLES = ("ext_grid", "gen", "sgen", "load", "storage", "dcline", "motor", "ward", "xward", "shunt")
_AS_DCLINE = "Model the DC link as a dcline"
_NOT_MODELLED = {
    "tcsc": "Replace it by an impedance",
    "vsc": _AS_DCLINE,
    "vsc_stacked": _AS_DCLINE,
    "vsc_bipolar": _AS_DCLINE,
    "line_dc": _AS_DCLINE,
    "load_dc": "Move it to an AC bus as a load",
    "source_dc": "Move it to an AC bus as a gen",
}
# pandapower raises UserWarning where it checks its input, and any of the others where it does not.
_FAULTS = (
    UserWarning,
    ArithmeticError,
    AttributeError,
    LookupError,
    NotImplementedError,
    TypeError,
    ValueError,
)


@contextlib.contextmanager
def refusing_faults(task: str, remedy: str) -> Iterator[None]:
    """Turns what pandapower raises on data that these checks let through into an `InputError`."""
    try:
        yield
    except InputError:
        raise
    except _FAULTS as error:
        raise InputError(f"pandapower cannot {task} ({type(error).__name__}: {error}). {remedy}") from error


def check_tables(net: Net) -> None:
    for table in ("bus", "switch", *BRANCH_BUSES, *UNIT_TABLES):
        _check_index(net, table)
    if not len(net.bus):
        raise InputError("The net has no buses. Add some with pandapower.create_bus.")
    if not (isinstance(net.sn_mva, numbers.Real) and 0 < float(net.sn_mva) < math.inf):
        raise InputError(f"net.sn_mva is {net.sn_mva!r}, which is no base power. Set it to a number above 0.")
    for table, remedy in _NOT_MODELLED.items():
        if table in net:
            fault = f"a {table} cannot be modelled. {remedy}, or take it out of service."
            refuse(net, table, flags(net, table, "in_service", True), fault)
    _check_switches(net)


def _check_index(net: Net, table: str) -> None:
    if not isinstance(net.get(table), pd.DataFrame):
        raise InputError(
            f"net.{table} is missing or is not a DataFrame. Build the net with pandapower's create "
            "functions, or bring an old net up to date with pandapower.convert_format."
        )
    index = net[table].index
    if len(index) and index.inferred_type != "integer":
        raise InputError(
            f"The index of net.{table} holds labels that are not integers. "
            "Number the rows, and put the labels in the name column."
        )
    if not index.is_unique:
        twice = listing(table, index[index.duplicated()].unique())
        raise InputError(f"{twice}: the index is used more than once. Give each row its own.")


def _check_switches(net: Net) -> None:
    if not len(net.switch):
        return
    kind = net.switch["et"].to_numpy()
    known = net.switch["et"].isin(["b", *SWITCH_TYPES.values()]).to_numpy()
    refuse(net, "switch", ~known, 'et names no known kind of element. Set it to "b", "l", "t" or "t3".')
    bus_positions(net, "switch", "element", kind == "b")
    is_open = ~flags(net, "switch", "closed")
    for table, code in SWITCH_TYPES.items():
        rows = is_open & (kind == code)
        if not rows.any():
            continue
        position = net[table].index.get_indexer(net.switch["element"])
        refuse(net, "switch", rows & (position < 0), f"its element is not in net.{table}. Drop the switch.")
        ends = net[table][list(BRANCH_BUSES[table])].to_numpy()[position]
        at_an_end = (ends == net.switch["bus"].to_numpy()[:, None]).any(axis=1)
        refuse(net, "switch", rows & ~at_an_end, f"its bus is at no end of its {table}. Correct the bus.")
