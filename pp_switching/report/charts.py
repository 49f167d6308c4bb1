"""A study's figures. Each draws on `ax`, or on a new figure, and returns the axes.

`group` chooses among the groups of a sensitivity; the first is the default.
"""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from pp_switching.core.objective import Objective
from pp_switching.core.values import suggest
from pp_switching.errors import InputError
from pp_switching.market.figures import with_label
from pp_switching.report import style, wording
from pp_switching.studies import Study
from pp_switching.studies.entry import Entry

_PRICE = "currency/MWh"


def _require_study(study: Study) -> None:
    if not isinstance(study, Study):
        raise InputError(
            f"This figure takes a Study, not {type(study).__name__}. Make one with studies.compare."
        )


def _entries(study: Study, group: str | None) -> list[Entry]:
    """A group's cases, after the reference that they share."""
    _require_study(study)
    known = groups(study)
    group = known[0] if group is None else group
    if group not in known:
        raise InputError(f"The study has no group {group!r}. {suggest(str(group), known)}")
    references = {entry.reference for entry in study._entries.values() if entry.group == group}
    return [entry for entry in study._entries.values() if entry.group == group or entry.name in references]


def groups(study: Study) -> list[str]:
    return list(dict.fromkeys(entry.group for entry in study._entries.values() if entry.group)) or [""]


def _start(study: Study, ax: Axes | None, group: str | None) -> tuple[Axes, list[str]]:
    entries = _entries(study, group)
    ax = style.axes_or_new(ax)
    style.label_entries(ax, [entry.label for entry in entries])
    ax.set_xlim(-0.5, len(entries) - 0.5)
    for place, entry in enumerate(entries):
        if entry.result is None:
            where = ax.get_xaxis_transform()
            ax.text(place, 0.03, entry.failure, transform=where, rotation=90, ha="center", fontsize="small")
    return ax, [entry.name for entry in entries]


def _wide(table: pd.DataFrame, names: list[str], columns: str, values: str) -> pd.DataFrame:
    return table.pivot(index="case", columns=columns, values=values).reindex(names).astype(float)


def _lines(ax: Axes, table: pd.DataFrame, labels: list[str], nothing: str) -> None:
    for (_, column), label, look in zip(table.items(), labels, style.line_styles(), strict=False):
        ax.plot(column.to_numpy(), label=label, **look)
    if not table.notna().any(axis=None):
        style.say(ax, nothing)


def _money(study: Study) -> str:
    return wording.unit(Objective.COST, study.data)


def _names(table: pd.DataFrame, key: str, chosen: pd.Index) -> list[str]:
    """Parallel branches often share a name, and are then told apart by their labels."""
    names = table.drop_duplicates(key).set_index(key)["name"]
    shared = names.duplicated(keep=False)
    return [style.literal(with_label(names[each], each) if shared[each] else names[each]) for each in chosen]


def _most_varied(wide: pd.DataFrame, count: int) -> pd.Index:
    return wide.var(ddof=0).sort_values(ascending=False, kind="stable").index[:count]


def settlement(study: Study, ax: Axes | None = None, *, group: str | None = None) -> Axes:
    """The five totals in percent of the unswitched case: the paper's Figs. 1 and 8 to 11."""
    ax, names = _start(study, ax, group)
    wide = _wide(study.table("settlement"), names, "term", "percent_of_base").reindex(
        columns=list(wording.TERMS)
    )
    ax.axhline(100, color=style.GREY, linewidth=0.8)
    _lines(ax, wide, list(wording.TERMS.values()), "The unswitched case has no totals to compare with.")
    return style.finish(ax, f"Percent of {_entries(study, group)[0].label} (%)")


def load_payment(study: Study, ax: Axes | None = None, *, group: str | None = None) -> Axes:
    """The load payment, split by who receives it: Fig. 2."""
    ax, names = _start(study, ax, group)
    terms = wording.TERMS | wording.FURTHER_TERMS
    wide = _wide(study.table("settlement"), names, "term", "value").reindex(columns=list(terms))
    parts = {"generation_cost": ("#555555", ""), "generation_rent": (style.GREEN, "//")}
    parts |= {"congestion_rent": (style.ORANGE, ""), "storage_revenue": (style.SKY, "xx")}
    parts |= {"link_revenue": (style.PURPLE, ".."), "loss_rent": (style.BLUE, "\\\\")}
    places, above, below = np.arange(len(names)), np.zeros(len(names)), np.zeros(len(names))
    for term, (colour, hatch) in parts.items():
        values = wide[term].fillna(0.0).to_numpy()
        if term in wording.TERMS or (np.abs(values) > 1e-6).any():
            bottom = np.where(values >= 0, above, below)
            ax.bar(
                places, values, 0.7, bottom, color=colour, hatch=hatch, edgecolor="white", label=terms[term]
            )
            above, below = above + values.clip(min=0), below + values.clip(max=0)
    ax.plot(
        wide["load_payment"].to_numpy(),
        "v",
        color=style.RED,
        markeredgecolor="white",
        markersize=8,
        label="Load payment",
    )
    ax.use_sticky_edges = bool(not below.any())
    return style.finish(ax, _money(study).capitalize())


def lmp_changes(study: Study, ax: Axes | None = None, *, group: str | None = None) -> Axes:
    """The mean and the extremes, over the buses, of the percent change in LMP: Fig. 3."""
    ax, names = _start(study, ax, group)
    table = study.table("lmp_changes").set_index("case").reindex(names)
    table = table[["mean_percent", "max_percent", "min_percent"]].astype(float)
    _lines(ax, table, ["Mean", "Greatest", "Least"], "The unswitched case has no prices to compare with.")
    if table.abs().max(axis=None) <= 500:
        return style.finish(ax, "Change in LMP (%)")
    ax.set_yscale("symlog", linthresh=100)
    style.thousands(ax.yaxis)
    return style.finish(ax, "Change in LMP (%)\nlogarithmic beyond ±100")


def lmp_extremes(study: Study, ax: Axes | None = None, *, group: str | None = None) -> Axes:
    """The LMP that varies most at a generator that runs in every case, and at a load: Fig. 4."""
    ax, names = _start(study, ax, group)
    wide = _wide(study.table("lmp"), names, "bus", "lmp")
    buses = study.table("lmp_variance")
    buses = buses[buses["group"] == _entries(study, group)[-1].group].set_index("bus")
    chosen: list[object] = []
    labels = []
    for kind, column in (("Generator", "least_generation_mw"), ("Load", "least_load_mw")):
        for bus in _most_varied(wide[buses.index[buses[column] > 1e-6]], 1):
            chosen.append(bus)
            name, power = style.literal(buses.at[bus, "name"]), buses.at[bus, column]
            labels.append(f"{kind} at bus {name}\n({power:,.0f} MW or more)")
    _lines(ax, wide[chosen], labels, "No case has prices.")
    return style.finish(ax, f"LMP ({_PRICE})")


def lmp_shifts(study: Study, ax: Axes | None = None, *, group: str | None = None, count: int = 5) -> Axes:
    """The change in LMP at the buses where it varies most: Fig. 5."""
    ax, names = _start(study, ax, group)
    table = study.table("lmp")
    wide = _wide(table, names, "bus", "change")
    chosen = _most_varied(wide, count)
    _lines(
        ax, wide[chosen], _names(table, "bus", chosen), "The unswitched case has no prices to compare with."
    )
    return style.finish(ax, f"Change in LMP ({_PRICE})", "Bus")


def _by_branch(
    study: Study, ax: Axes | None, group: str | None, column: str, count: int, nothing: str
) -> Axes:
    ax, names = _start(study, ax, group)
    study._require_prices(f"The figure of {column}")
    table = study.table("branches")
    wide = _wide(table, names, "branch", column)
    chosen = _most_varied(wide.loc[:, (wide.abs() > 1e-7).any()], count)
    _lines(ax, wide[chosen], _names(table, "branch", chosen), nothing)
    return ax


def congestion_rents(
    study: Study, ax: Axes | None = None, *, group: str | None = None, count: int = 5
) -> Axes:
    """The congestion rents that vary most: Fig. 6."""
    ax = _by_branch(study, ax, group, "congestion_rent", count, "No branch collects a rent.")
    return style.finish(ax, f"Congestion rent ({_money(study)})", "Branch")


def flowgate_prices(
    study: Study, ax: Axes | None = None, *, group: str | None = None, count: int = 5
) -> Axes:
    """The flowgate prices that vary most: section III-D."""
    ax = _by_branch(study, ax, group, "flowgate_price", count, "No branch limit has a price.")
    return style.finish(ax, f"Flowgate price (currency/{study.power_flow.rating_unit}h)", "Branch")


def solver_effort(study: Study, ax: Axes | None = None, *, group: str | None = None) -> Axes:
    """Time, simplex iterations, nodes and LP solves, on a logarithmic scale: Fig. 7. In AC, Ipopt's work."""
    ax, names = _start(study, ax, group)
    labels = {"seconds": "Time (s)", "simplex_iterations": "Simplex iterations"}
    labels |= {"nodes": "Branch-and-bound nodes", "lp_solves": "LP solves"}
    if study.power_flow.is_ac:
        labels = {"seconds": "Time (s)", "ipopt_iterations": "Ipopt iterations", "ac_solves": "AC solves"}
    table = study.table("effort").set_index("case").reindex(names)[list(labels)]
    table = table.where(table > 0).dropna(axis="columns", how="all")
    _lines(ax, table, [labels[name] for name in table], "No case has a result.")
    ax.set_yscale("log")
    return style.finish(ax, "Seconds, or count")


def savings(study: Study, ax: Axes | None = None, *, group: str | None = None) -> Axes:
    """The savings of each case, and how much more its bound leaves possible."""
    ax, names = _start(study, ax, group)
    table = study.table("cases").set_index("case").loc[names]
    saved = 100 * table["savings"].to_numpy()
    left = (table["cost"] + table["switching_cost"] - table["bound"]) / table["base_cost"].abs()
    left = 100 * left.where(np.isfinite(left) & (table["outcome"] == "feasible")).to_numpy()
    places = np.arange(len(names))
    ax.bar(places, saved, 0.7, color=style.BLUE, label="Saved")
    if np.isfinite(left).any():
        look = {"facecolor": "white", "edgecolor": style.GREY, "hatch": "//"}
        ax.bar(places, left, 0.7, saved, label="Not ruled out", **look)  # type: ignore[arg-type]
    for place in np.flatnonzero(np.isfinite(saved) & (np.abs(saved) > 1e-9)):
        box = {"facecolor": "white", "edgecolor": "none", "pad": 1}
        text = f"{saved[place]:.{1 if np.nanmax(saved) > 5 else 2}f}"
        ax.annotate(
            text,
            (place, saved[place]),
            (0, 4),
            textcoords="offset points",
            ha="center",
            fontsize="small",
            bbox=box,
        )
    if np.isnan(saved).all():
        style.say(ax, "The unswitched case has no cost to compare with.")
    ax.margins(y=0.1)
    if "bill" in table:
        return style.finish(ax, "Fall in cost plus penalty (%)")
    return style.finish(ax, f"Savings (% of unswitched {study.objective})")


def load_levels(study: Study, ax: Axes | None = None) -> Axes:
    """The cost at each load level, unswitched, switched and with no network: section V-F."""
    _require_study(study)
    entries = list(study._entries.values())
    if study.kind != "load_levels":
        raise InputError(
            f"This figure cannot show a study of {study.kind}. Make one with studies.load_levels."
        )
    ax, levels = style.axes_or_new(ax), sorted({entry.setting for entry in entries})
    looks = {"unswitched": ("#555555", ""), "switched": (style.BLUE, "//"), "no network": (style.ORANGE, "")}
    if not study.objective.settles_market or study.power_flow.is_ac:
        del looks["no network"]
    for side, (label, (colour, hatch)) in enumerate(looks.items()):
        offset = side - (len(looks) - 1) / 2
        labelled = [entry for entry in entries if entry.label == label]
        places = [levels.index(entry.setting) + 0.27 * offset for entry in labelled]
        costs = [np.nan if entry.result is None else entry.result.cost for entry in labelled]
        ax.bar(places, costs, 0.27, color=colour, hatch=hatch, edgecolor="white", label=label.capitalize())
        for place, entry in zip(places, labelled, strict=True):
            where = ax.get_xaxis_transform()
            ax.text(place, 0.03, entry.failure, transform=where, rotation=90, ha="center", fontsize="small")
    ax.set_xticks(range(len(levels)), [f"{100 * level:.4g}" for level in levels])
    ax.set(xlabel="Load (% of the network's own)", xlim=(-0.6, len(levels) - 0.4))
    return style.finish(ax, wording.axis_label(study.objective, study.data))


def ftr_adequacy(study: Study, ax: Axes | None = None, *, group: str | None = None) -> Axes:
    """Congestion rent against what FTRs claim."""
    ax, names = _start(study, ax, group)
    labels = {"rent": "Congestion rent", "worst_payout": "Claims of the worst\nfeasible portfolio"}
    labels["payout"] = "Claims of the portfolio"
    table = study.table("ftr").set_index("case").loc[names]
    shown = [name for name in labels if name in table]
    _lines(
        ax, table[shown].replace(np.inf, np.nan), [labels[name] for name in shown], "No case has a result."
    )
    for place in np.flatnonzero(table["worst_payout"] == np.inf).tolist():
        where = ax.get_xaxis_transform()
        ax.text(
            place, 0.97, "unbounded", transform=where, rotation=90, ha="center", va="top", color=style.BLUE
        )
    return style.finish(ax, _money(study).capitalize())


def gains(study: Study, ax: Axes | None = None, *, case: str | None = None, count: int = 7) -> Axes:
    """The `count` participants that gain most and that lose most, by default in the last case."""
    _require_study(study)
    table = study.table("gains")
    if case is not None:
        study.result(case)
    table = table[table["case"] == (case or next(iter(table["case"][-1:]), None))]
    table = table[table["gain"].abs() > 1e-7 * table["surplus"].abs().sum()].sort_values("gain")
    table = pd.concat([table[table["gain"] < 0].head(count), table[table["gain"] > 0].tail(count)])
    ax = style.axes_or_new(ax, (style.SIZE[0], 4.2))
    values = table["gain"].to_numpy(dtype=float)
    bars = ax.barh(
        np.arange(len(table)), values, color=[style.BLUE if gain > 0 else style.RED for gain in values]
    )
    digits = 0 if np.abs(values).max(initial=0) >= 100 else 2
    ax.bar_label(bars, [f"{gain:+,.{digits}f}" for gain in values], padding=3, fontsize="small")
    labels = [
        style.literal(wording.participant(*row)) for row in table[["kind", "name"]].itertuples(index=False)
    ]
    ax.set_yticks(np.arange(len(table)), labels, fontsize="small")
    if not len(table):
        style.say(ax, "No gain or loss to show.")
    ax.axvline(0, color=style.INK, linewidth=0.8)
    ax.margins(x=0.15, y=0.02)
    ax.set_xlabel(f"Gain ({_money(study)})")
    style.thousands(ax.xaxis)
    ax.locator_params(axis="x", nbins=6)
    ax.spines[["top", "right"]].set_visible(False)
    return ax
