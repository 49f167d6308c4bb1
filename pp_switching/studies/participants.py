"""Who gains and who loses. All participants' gains add up to the fall in the bill."""

import numpy as np
import pandas as pd

from pp_switching.core.grid import Floats
from pp_switching.market.figures import distinct_names, network_rent, unit_names
from pp_switching.market.settlement import total
from pp_switching.result import Result
from pp_switching.studies.stacking import Stacked
from pp_switching.studies.tables import per_entry

_WHO = ["participant", "kind", "name"]


def accounts(result: Result) -> pd.DataFrame:
    """What each unit and branch is paid (negative where it pays), and its surplus once its costs are met.

    In a market that is at nodal prices. Redispatch is paid as bid, by the operator, so nobody else gains.
    """
    data = result.data
    revenue, cost = total(data, "revenue"), total(data, "cost") + data["lump_cost"].to_numpy()
    rent, stubs = network_rent(data), 0.0
    if result.power_flow.is_ac:
        revenue = revenue + total(data, "reactive_revenue")
        stubs = float(total(data, "stub_loss_rent") + total(data, "stub_reactive_rent"))
    if result.objective.pays_redispatch:
        revenue, rent, stubs = cost, np.zeros_like(rent), 0.0
    parts: list[tuple[object, ...]] = [
        (
            data["unit"].to_numpy(),
            data["kind"].to_numpy(),
            unit_names(data),
            revenue,
            revenue - cost,
        ),
        (data["branch"].to_numpy(), "branch", distinct_names(data).to_numpy(), rent, rent),
    ]
    if stubs:
        parts.append((["stubs"], "branch", ["lines and transformers open at one end"], [stubs], [stubs]))
    if result.objective.pays_redispatch:
        parts.append((["redispatch"], "operator", ["redispatch, paid as bid"], [-cost.sum()], [-cost.sum()]))
    # Switching, new line capacity and a user's own terms in the objective are no unit's cost.
    rest = result.bill + result.switching_cost - cost.sum()
    if abs(rest) > 1e-7 * (np.abs(cost).sum() + result.penalty) + 1e-9:
        parts.append((["operator"], "operator", ["switching, investment and other costs"], [0.0], [-rest]))
    frames = [pd.DataFrame(dict(zip([*_WHO, "paid", "surplus"], part, strict=True))) for part in parts]
    return pd.concat(frames, ignore_index=True)


def transfers(gain: Floats) -> Floats:
    """Those who gain make good every loss, each in proportion to its gain. NaN if the gains fall short."""
    won, lost = gain[gain > 0].sum(), -gain[gain < 0].sum()
    if lost > won * (1 + 1e-9) + 1e-9:
        return gain * np.nan
    return np.where(gain > 0, -gain * (min(lost / won, 1.0) if won else 0.0), -gain) + 0.0


def gains(study: Stacked) -> pd.DataFrame:
    def rows(result: Result, base: Result | None) -> list[object]:
        assert base is not None
        before, after = (accounts(each).set_index("participant") for each in (base, result))
        who = pd.concat([after, before.drop(after.index, errors="ignore")])
        old, new = (each["surplus"].reindex(who.index, fill_value=0.0).to_numpy() for each in (before, after))
        gain = new - old
        transfer = transfers(gain)
        return [
            who.index,
            who["kind"].to_numpy(),
            who["name"].to_numpy(),
            old,
            new,
            gain,
            transfer,
            gain + transfer,
        ]

    entries = study._entries
    compared = [
        entry
        for entry in entries.values()
        if entry.reference != entry.name
        and entry.reference in entries
        and entries[entry.reference].result is not None
    ]
    columns = (*_WHO, "surplus_before", "surplus", "gain", "transfer", "gain_after_transfer")
    return per_entry(study, columns, rows, compared)


def spread(study: Stacked) -> pd.DataFrame:
    def rows(result: Result, _: Result | None) -> list[object]:
        table = accounts(result)
        return [table[column] for column in (*_WHO, "paid")]

    contenders = study._contenders()
    table = per_entry(study, (*_WHO, "paid"), rows, contenders)
    table["group"] = table["case"].map({entry.name: entry.group for entry in contenders})
    paid = table.astype({"paid": float}).groupby(["group", *_WHO], sort=False)["paid"]
    least, most = paid.min(), paid.max()
    # A branch that only some entries close is paid nothing in the others.
    entry_count = table.groupby("group")["case"].nunique().reindex(least.index.get_level_values("group"))
    is_always_there = paid.size().to_numpy() == entry_count.to_numpy()
    least = least.where(is_always_there, least.clip(upper=0))
    most = most.where(is_always_there, most.clip(lower=0))
    ranges = pd.DataFrame({"least_paid": least, "most_paid": most, "spread": most - least})
    return ranges.sort_values("spread", ascending=False, kind="stable").reset_index()
