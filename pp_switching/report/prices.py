"""The report's sections on the LMPs, and on who gains and who pays."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from pp_switching.market.figures import bus_name, busbar_prices, mean
from pp_switching.report import charts, maps, page, text_tables, wording
from pp_switching.report.map_layout import unsplit
from pp_switching.report.wording import money
from pp_switching.result import Result
from pp_switching.studies import Study

_KINDS = {"load": "Loads", "generator": "Generators", "storage": "Storage units", "link": "Links"}
_KINDS |= {"branch": "Holders of congestion rent", "operator": "Operator's accounts"}


def lmp_sections(result: Result, before: Result | None) -> Iterator[str]:
    if not result.objective.has_prices:
        return
    data = result.data
    table = pd.DataFrame({"name": data["bus_name"].to_numpy(), "bus": data["bus"].to_numpy()})
    table["after"] = mean(data, "lmp")
    table["before"] = np.nan if before is None else mean(before.data, "lmp")
    was = table.groupby(unsplit(data)["node"].to_numpy())["before"].first()
    # Of fused buses, the first gives the node its name.
    rows = table[
        ~pd.Index(data["node"]).duplicated() & ~data["node"].isin(data.get("busbar_node", [])).values
    ]
    seconds = [
        (f"{bus_name(data, split.bus)}, second busbar", split.bus, lmp, was[data["busbar_origin"].item(at)])
        for at, (split, lmp) in enumerate(zip(result.splits, busbar_prices(result)[:, 1], strict=True))
    ]
    table = pd.DataFrame([*rows.itertuples(index=False), *seconds], columns=table.columns).dropna(
        subset="after"
    )
    change = table["after"] - table["before"]
    table = table.loc[(table["after"] if before is None else change.abs()).sort_values(ascending=False).index]
    columns: dict[str, object] = {
        "bus": [page.link(name, f"bus {bus}") for name, bus in zip(table["name"], table["bus"], strict=True)]
    }
    sides = ["after"] if before is None else ["before", "after"]
    columns |= {"LMP" if before is None else side: list(table[side].map(money)) for side in sides}
    spans = [
        f"{side} switching " * (before is not None)
        + f"from {money(table[side].min())} to {money(table[side].max())}, with a median of "
        + money(table[side].median())
        for side in sides
    ]
    yield page.heading("LMPs")
    yield page.paragraph(
        f"{maps.price_label(result)}: {'; '.join(spans)}. "
        f"The {'highest' if before is None else 'largest changes'} come first, and the search finds any bus."
        + " Beside an overload, an LMP holds its penalty."
        * bool(result.penalty > 0 or result.base_penalty > 0)
    )
    yield page.table(pd.DataFrame(columns))


def _gains(study: Study, case: str) -> pd.DataFrame:
    table = study.table("gains")
    table = table[table["case"] == case]
    noise = 1e-6 if study.power_flow.is_ac else 1e-8
    return table.assign(counts=table["gain"].abs() > noise * table["surplus"].abs().sum())


def winners_and_losers(study: Study, case: str) -> Iterator[tuple[str, str]]:
    if not study.objective.settles_market or not (gains := _gains(study, case))["counts"].any():
        return
    totals = gains.groupby("kind")["gain"].sum().sort_values(ascending=False)
    for title, sign in (("Who gains", 1), ("Who pays", -1)):
        kinds = [
            f"{_KINDS[str(kind)]} {money(total, '+')}"
            for kind, total in totals[::sign].items()
            if sign * total >= 0.005
        ]
        text = (
            f"{'; '.join(kinds)} {wording.period(study.result(case).data)}."
            if kinds
            else "No group as a whole."
        )
        units = gains[~gains["kind"].isin(["branch", "operator"])]
        top = units.loc[(sign * units["gain"]).idxmax()]
        if top["counts"] and sign * top["gain"] > 0:
            who = wording.participant(top["kind"], top["name"])
            text += f" The unit that {'gains' if sign > 0 else 'loses'} most is {who}, "
            text += f"{money(top['gain'], '+')}."
        yield title, text


def settlement_sections(
    study: Study, case: str, before: Result | None, sides: tuple[str, str]
) -> Iterator[str]:
    if not study.objective.settles_market:
        return
    yield page.heading("Who gains and who pays")
    yield page.table(text_tables.settlement_table(before, study.result(case), sides))
    if study.power_flow.is_ac:
        yield page.paragraph(
            "Reactive power is settled apart, at its own prices. Gains count it too, and a branch's gain is "
            "net of what its losses cost."
        )
    if (gains := _gains(study, case))["counts"].any():
        yield from _transfers(gains)
        caption = "The largest gains and losses: a load's fall in payment, or another's rise in rent."
        yield page.figure(lambda ax: charts.gains(study, ax, case=case), caption, (7.5, 4.2))


def _transfers(gains: pd.DataFrame) -> Iterator[str]:
    rows, counts = [], gains["counts"]
    for kind, label in _KINDS.items():
        if len(gain := gains["gain"][gains["kind"] == kind]):
            up, down = gain[gain > 0], gain[gain < 0]
            rows.append(
                (
                    label,
                    int(counts[up.index].sum()),
                    money(up.sum(), "+"),
                    int(counts[down.index].sum()),
                    money(down.sum(), "+"),
                    money(gain.sum(), "+"),
                )
            )
    yield page.table(pd.DataFrame(rows, columns=["", "gaining", "their gain", "losing", "their loss", "net"]))
    won, lost = gains["gain"].clip(lower=0).sum(), -gains["gain"].clip(upper=0).sum()
    if gains["transfer"].isna().any():
        yield page.paragraph(
            f"Gains of {money(won)} fall short of losses of {money(lost)}, so no transfers can even it out."
        )
    elif lost >= 0.005:
        yield page.paragraph(
            f"Transfers of {money(lost)} would leave nobody worse off. Those who gain would pay "
            f"{wording.percent(lost / won)} of their gain and keep {money(won - lost)}."
        )
