"""What few actions achieve, and the overloads that they relieve: figures, and the report's sections."""

from collections.abc import Iterator

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from pp_switching.core.tables import OVERLOADED
from pp_switching.errors import InputError
from pp_switching.report import page, style, timelines, wording
from pp_switching.result import Result
from pp_switching.series import SeriesResult
from pp_switching.studies.tables import distinct_names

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
        return timelines.overload_over_time(subject, ax)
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


def sections(result: Result, before: Result | None) -> Iterator[str]:
    if len(steps := wording.frontier_table(result, named=True)) > 1:
        yield page.heading("How many actions are worth taking")
        caption = "The frontier: the best that this run found with at most so many actions."
        yield page.figure(lambda ax: frontier(result, ax), caption)
        yield page.table(steps, left=3)
    if "overload" in result.data:
        yield page.heading("Overloads before and after")
        yield page.paragraph(wording.overload_sentence(result))
        if len(table := wording.overload_table(result)):
            caption = "A branch's overload is its worst excess over a rating, with all in or after an outage."
            yield page.figure(lambda ax: overloads(result, ax), caption, _size(table["branch"].nunique()))
            yield page.table(table, left=table.shape[1] - 4)
    if result.objective.pays_redispatch:
        yield page.heading("Redispatch")
        yield page.paragraph(wording.redispatch_sentence(before, result))
        yield page.table(wording.redispatch_table(before, result))
