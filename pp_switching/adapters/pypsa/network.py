"""What the adapter needs to know about a PyPSA network as a whole."""

import copy
import re
from collections.abc import Iterable

import pandas as pd
import pypsa
from pypsa import Network

from pp_switching import errors

BRANCHES = ("Line", "Transformer")
COMMITTABLE = ("Generator", "Link", "Process")
DISPATCHED = ("Generator", "StorageUnit", "Store", "Link", "Process")
STORAGE = ("StorageUnit", "Store")
DEMANDS = ("Load", "ShuntImpedance")
REACTIVE = ("Generator", "StorageUnit", "Store", "Load")  # those with a `q_set`
CAPACITY = {
    "Line": "s_nom",
    "Transformer": "s_nom",
    "Generator": "p_nom",
    "StorageUnit": "p_nom",
    "Store": "e_nom",
    "Link": "p_nom",
    "Process": "p_nom",
}
RAMP_LIMITS = ("ramp_limit_up", "ramp_limit_down", "ramp_limit_start_up", "ramp_limit_shut_down")
VERSION = tuple(int(part) for part in re.findall(r"\d+", pypsa.__version__)[:2])

DERIVED = {"Line": "carrier", "Link": "carrier", "Store": "carrier", "Transformer": "s_nom"}


def copy_network(net: Network) -> Network:
    """An independent copy with all tables. It has no linopy model, as a solved one cannot be copied."""
    left_out = (net._model, getattr(net, "_optimize_window", None))
    copied = copy.deepcopy(net, {id(part): None for part in left_out if part is not None})
    if copied.has_periods:
        # Copying drops this name from a MultiIndex, and PyPSA 1.2 builds no model without it.
        copied.snapshots.name = "snapshot"
        for component in copied.components:
            for table in component.dynamic.values():
                table.index.name = "snapshot"
    return copied


def as_host_error(error: Exception) -> Exception:
    """PyPSA has no error of its own for a failed optimisation."""
    return error


def port_columns(net: Network, component: str) -> list[str]:
    """``bus``, or ``bus0``, ``bus1``, ... in that order."""
    columns = [column for column in net.c[component].static if re.fullmatch(r"bus\d*", str(column))]
    return sorted(columns, key=lambda column: int(column[3:] or 0))


def output_series(net: Network, component: str) -> list[str]:
    """The time series that PyPSA declares as results."""
    defaults = net.c[component].defaults
    return list(defaults.index[defaults["varying"] & defaults["status"].str.startswith("Output")])


def listing(component: str, names: Iterable[object]) -> str:
    """Elements for a message: ``Line 'a', 'b' and 3 more``."""
    return f"{component} {errors.listing(repr(str(name)) for name in names)}"


def static_table(net: Network, component: str, derived: bool) -> pd.DataFrame:
    """Unless `derived`, with blanks for what a run would fill in, so that it is the same before and after."""
    static = net.c[component].static
    if derived or component not in DERIVED:
        return static
    if component == "Transformer":
        return static.assign(s_nom=static["s_nom"].where(static["type"] == "", 0.0))
    carriers = net.c["Bus"].static["carrier"]
    by_bus = dict(zip(carriers.index.get_level_values(-1), carriers, strict=True))
    of_bus = static["bus" if component == "Store" else "bus0"].map(by_bus)
    return static.assign(carrier=static["carrier"].where(static["carrier"] != of_bus, ""))
