"""Figures of a result or a series: the frontier, the overloads and the switching over time."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator

from pp_switching.core.tables import OVERLOADED
from pp_switching.errors import InputError
from pp_switching.market.figures import distinct_names
from pp_switching.report import page, style, text_tables, wording
from pp_switching.result import Result
from pp_switching.series import SeriesResult

_BARS = 15


def frontier(result: Result, ax: Axes | None = None) -> Axes:
    """The best objective found with at most so many actions, and where the answer lies."""
    if not isinstance(result, Result):
        raise InputError(
            f"The frontier is that of a Result, not of {type(result).__name__}. "
            "For a study, pass study.result(case)."
        )
    ax, cost = style.axes_or_new(ax), result.frontier["cost"]
    ax.plot(cost.index, cost.to_numpy(), "o-", color=style.BLUE, drawstyle="steps-post", label="Best found")
    ring = {"color": style.RED, "fillstyle": "none", "markersize": 12, "markeredgewidth": 1.5}
    ax.plot([wording.action_count(result)], [result.cost], "s", label="The answer", **ring)  # type: ignore[arg-type]
    if unsolved := int(cost.isna().sum()):
        ax.axvspan(-0.5, unsolved - 0.5, color="#EEEEEE", label="Nothing feasible\nfound")
    ax.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    ax.set(xlabel="Actions, at most", xlim=(-0.5, len(cost) - 0.5))
    ax.margins(y=0.08)
    return style.finish(ax, wording.axis_label(result.objective, result.data))


def overloads(subject: Result | SeriesResult, ax: Axes | None = None, *, count: int = _BARS) -> Axes:
    """Overloads unswitched and switched: a result's `count` worst branches, or a series' total over time."""
    if not isinstance(subject, Result | SeriesResult):
        raise InputError(
            f"This figure takes the result of run_ots or run_series, not {type(subject).__name__}. "
            "For a study, pass study.result(case)."
        )
    if "overload" not in (subject.data if isinstance(subject, Result) else subject.table):
        raise InputError(
            'The limits of this run are hard, so it has no overloads. Run with objective="overload" or '
            "overload_cost."
        )
    if isinstance(subject, SeriesResult):
        return overload_over_time(subject, ax)
    data = subject.data
    before, after = (data[name].to_numpy().max(axis=0) for name in ("base_overload", "overload"))
    worst = np.fmax(before, after)
    shown = np.argsort(-worst, kind="stable")[: min(count, total := int((worst > OVERLOADED).sum()))]
    ax, places = style.axes_or_new(ax, _size(len(shown))), np.arange(len(shown))
    for offset, values, label, look in (
        (-0.2, before, "Unswitched", {"color": style.ORANGE, "hatch": "//"}),
        (0.2, after, "Switched", {"color": style.BLUE}),
    ):
        bars = ax.barh(places + offset, values[shown], 0.4, label=label, edgecolor="white", **look)  # type: ignore[arg-type]
        ax.bar_label(bars, [wording.figure(value) for value in values[shown]], padding=3, fontsize="x-small")
    names = distinct_names(data).iloc[shown]
    ax.set_yticks(places, [style.literal(name) for name in names], fontsize="small")
    if len(shown):
        ax.set_ylim(len(shown) - 0.4, -0.6)
        ax.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=2, frameon=False, fontsize="small")
    else:
        style.say(ax, "No branch is overloaded.")
    ax.margins(x=0.1)
    when = " in the worst snapshot" * (data.sizes["snapshot"] > 1)
    ax.set_xlabel(f"Overload{when} ({subject.power_flow.rating_unit})")
    ax.set_ylabel("Branch" if total <= count else f"Branch ({count} of {total})")
    style.thousands(ax.xaxis)
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def _size(branches: int) -> tuple[float, float]:
    return style.SIZE[0], 1.3 + 0.32 * max(min(branches, _BARS), 3)


def sections(result: Result) -> Iterator[str]:
    if len(steps := text_tables.frontier_table(result, named=True)) > 1:
        yield page.heading("How many actions are worth taking")
        caption = "The frontier: the best that this run found with at most so many actions."
        yield page.figure(lambda ax: frontier(result, ax), caption)
        yield page.table(steps, left=3)


def savings_duration(series: SeriesResult, ax: Axes | None = None) -> Axes:
    """For how many hours switching saves at least a given amount."""
    if not isinstance(series, SeriesResult):
        raise InputError(
            f"This figure takes the result of run_series, not {type(series).__name__}. Run a series first."
        )
    ax, curve = style.axes_or_new(ax), series.duration_curve
    if len(curve):
        ax.stairs(curve.to_numpy(), np.r_[0, curve.index], fill=True, color=style.BLUE)
        ax.set_xlim(0, curve.index[-1])
    else:
        style.say(ax, "No snapshot was solved both with and without switching.")
    is_money = series.objective.has_prices
    ax.set_xlabel(f"Hours that {'save' if is_money else 'relieve'} at least this much (h)")
    style.thousands(ax.xaxis)
    unit = series.power_flow.rating_unit
    saved = "Fall in cost plus penalty" if series.overload_cost else "Savings"
    return style.finish(ax, f"{saved} (currency/h)" if is_money else f"Overload relieved ({unit})")


def overload_over_time(series: SeriesResult, ax: Axes | None) -> Axes:
    ax, table = style.axes_or_new(ax), series.table
    edges, weight = np.arange(len(table) + 1) - 0.5, table["weight"].where(table["weight"] > 0)
    before, after = ((table[name] / weight).to_numpy() for name in ("base_overload", "overload"))
    ax.stairs(before, edges, fill=True, facecolor=style.ORANGE, alpha=0.6, label="Unswitched")
    ax.stairs(after, edges, baseline=None, color=style.BLUE, linewidth=1.8, label="Switched")
    _label_snapshots(ax, table.index)
    ax.set(xlabel="Snapshot", xlim=edges[[0, -1]])
    return style.finish(ax, f"Overload ({series.power_flow.rating_unit})")


def _label_snapshots(ax: Axes, snapshots: pd.Index) -> None:
    ticks = np.arange(0, len(snapshots), -(-len(snapshots) // 6))
    ax.set_xticks(ticks, [_moment(snapshots[tick]) for tick in ticks], fontsize="small")


def status_size(branches: int, most: int = 25) -> tuple[float, float]:
    """Inches for `branch_status`, which has a row for each branch."""
    return style.SIZE[0], 1.6 + 0.18 * max(min(branches, most), 4)


def branch_status(subject: SeriesResult | Result, ax: Axes | None = None, *, count: int = 25) -> Axes:
    """When each branch is switched: the `count` most profitable of a series, or most switched of a result."""
    switched, names = _switched(subject)
    shown = switched.iloc[:, :count]
    ax = style.axes_or_new(ax, status_size(shown.shape[1], count))
    colours = {"Switched": style.BLUE, "As it stands": "#EEEEEE", "Not solved": style.ORANGE}
    if shown.shape[1]:
        palette = ListedColormap([colours[name] for name in ("As it stands", "Switched", "Not solved")])
        # With more snapshots than pixels, a pixel's shade is the share of its snapshots.
        picture = palette(shown.fillna(2).to_numpy(dtype=int).T)
        ax.imshow(
            np.repeat(picture, 8, axis=0),
            aspect="auto",
            extent=(-0.5, len(shown) - 0.5, shown.shape[1] - 0.5, -0.5),
        )
        ax.hlines(np.arange(1, shown.shape[1]) - 0.5, -0.5, len(shown) - 0.5, color="white", linewidth=1.5)
    else:
        style.say(ax, "No branch is ever switched.")
    ax.set_yticks(
        np.arange(shown.shape[1]), [style.literal(name) for name in names[:count]], fontsize="small"
    )
    _label_snapshots(ax, shown.index)
    what = (
        "Element"
        if isinstance(subject, SeriesResult) and wording.has_equipment(subject.ranking)
        else "Branch"
    )
    ax.set(xlabel="Snapshot", ylabel=what if len(names) <= count else f"{what} ({count} of {len(names)})")
    ax.spines[:].set_visible(False)
    handles = [Patch(color=colour, label=name) for name, colour in colours.items()]
    place: dict[str, Any] = {"loc": "lower left", "bbox_to_anchor": (0, 1), "fontsize": "small"}
    ax.legend(handles=handles[: 2 + bool(shown.isna().any(axis=None))], ncols=3, frameon=False, **place)
    return ax


def _switched(subject: SeriesResult | Result) -> tuple[pd.DataFrame, list[str]]:
    """Snapshots by branches: 1 switched, 0 not, NaN unsolved. And the branches' names."""
    if isinstance(subject, SeriesResult):
        ranking = subject.ranking
        table = subject._usage[1][ranking.index].astype(float)
        table.loc[subject.table["cost"].isna().to_numpy()] = np.nan
        return table, wording.ranked_names(ranking)
    if not isinstance(subject, Result):
        raise InputError(
            f"This figure takes the result of run_series or run_ots, not {type(subject).__name__}. "
            "Solve the network first."
        )
    data = subject.data
    flags = wording.is_switched(data).to_numpy()
    order = np.argsort(-flags.sum(axis=0), kind="stable")[: flags.any(axis=0).sum()]
    return pd.DataFrame(flags[:, order] * 1.0, data.indexes["snapshot"]), list(
        data["branch_name"].to_numpy()[order]
    )


def _moment(snapshot: object) -> str:
    if isinstance(snapshot, tuple):
        return "\n".join(map(_moment, snapshot))
    return (
        snapshot.strftime("%Y-%m-%d\n%H:%M")
        if isinstance(snapshot, pd.Timestamp)
        else style.literal(snapshot)
    )
