"""The totals of who pays and who is paid."""

import numpy as np
import pandas as pd
import xarray as xr

from pp_switching.core.grid import Floats


def total(data: xr.Dataset, name: str) -> Floats:
    """The weighted sum over the snapshots. One of weight 0 has no prices, and is left out."""
    weight = data.variables["weight"].values
    return weight[weight != 0] @ data.variables[name].values[weight != 0].astype(float)


def settle(data: xr.Dataset) -> pd.Series:
    """Totals over the snapshots, with their weights. The books close:

    load_payment = generation_cost + generation_rent + congestion_rent
                   + storage_revenue + link_revenue + loss_rent

    Where limits are priced, `overload_penalty` is what the objective holds for the overloads. In AC, reactive
    power has books of its own: ``reactive_payment = reactive_revenue + reactive_rent``.
    """
    kind, lump_cost, committable = (
        data.variables[name].values for name in ("kind", "lump_cost", "committable")
    )
    revenue, cost = total(data, "revenue"), total(data, "cost") + lump_cost
    generators = kind == "generator"
    totals = {
        "generation_cost": cost[generators].sum(),
        "generation_revenue": revenue[generators].sum(),
        "generation_rent": (revenue - cost)[generators].sum(),
        "congestion_rent": total(data, "congestion_rent").sum(),
        "load_payment": -revenue[kind == "load"].sum(),
        "storage_revenue": revenue[kind == "storage"].sum(),
        "link_revenue": revenue[kind == "link"].sum(),
        "loss_rent": total(data, "loss_rent").sum(),
        "make_whole": np.maximum(cost - revenue, 0.0)[committable].sum(),
    }
    if "overload_penalty" in data:
        totals["overload_penalty"] = total(data, "overload_penalty").sum()
    if "voltage" in data:
        reactive = total(data, "reactive_revenue")
        totals["loss_rent"] += total(data, "stub_loss_rent")
        totals |= {
            "losses": total(data, "loss").sum() + total(data, "stub_loss"),
            "reactive_payment": -reactive[kind == "load"].sum(),
            "reactive_revenue": reactive[kind != "load"].sum(),
            "reactive_rent": total(data, "reactive_rent").sum() + total(data, "stub_reactive_rent"),
        }
    return pd.Series(totals, dtype=float, name="settlement") + 0.0  # turns -0.0 into 0.0
