"""Inputs that PyPSA fills in from the buses or a standard type, and that `n.statistics` reads."""

import pandas as pd
from pypsa import Network

DERIVED = {"Line": "carrier", "Link": "carrier", "Store": "carrier", "Transformer": "s_nom"}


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
