"""The network with its prices as colour."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.collections import LineCollection
from matplotlib.colors import FuncNorm, Normalize, to_hex
from matplotlib.lines import Line2D
from matplotlib.patheffects import withStroke

from pp_switching.core.grid import Floats, element_id
from pp_switching.core.tables import OVERLOADED
from pp_switching.errors import InputError
from pp_switching.market.figures import bus_name, busbar_prices, is_congested, mean
from pp_switching.report import style
from pp_switching.report.map_layout import node_positions, unsplit
from pp_switching.result import Result

_COLOURS = "viridis"
_NAMED = 8
_MARKS: dict[str, dict[str, Any]] = {
    "At its limit": {"color": style.RED, "linewidth": 3.0, "linestyle": "-", "marker": "^"},
    "Overloaded": {"color": style.PURPLE, "linewidth": 4.0, "linestyle": "-", "marker": "D"},
    "Opened": {"color": "black", "linewidth": 1.6, "linestyle": (0, (2, 1.2)), "marker": "X"},
    "Closed": {"color": style.BLUE, "linewidth": 2.2, "linestyle": (0, (4, 1)), "marker": "P"},
    "Tap moved": {"color": style.ORANGE, "linewidth": 2.2, "linestyle": "-", "marker": "h"},
}
_SPLIT: dict[str, Any] = {"marker": "s", "fillstyle": "left", "markeredgecolor": "black", "linestyle": ""}


def network_map(result: Result, ax: Axes | None = None) -> Axes:
    """LMPs as colour, with what is switched or congested marked. Over snapshots, the mean LMP.

    A result of ``objective="overload"`` has no prices, so its buses are grey.
    """
    require_results(result)
    ax = style.axes_or_new(ax, (7.0, 6.0))
    _draw_all([result], [ax])
    return ax


def network_maps(before: Result, after: Result, axes: Sequence[Axes] | None = None) -> Sequence[Axes]:
    """Two maps with one layout and one colour scale."""
    require_comparable(before, after)
    if axes is None:
        from matplotlib import pyplot

        axes = tuple(pyplot.subplots(1, 2, figsize=(11, 5.8), layout="constrained")[1])
    for ax, title, result in zip(axes, ("Before", "After"), (before, after), strict=True):
        ax.set_title(title + f" ({result.power_flow.upper()})" * (before.power_flow != after.power_flow))
    _draw_all([before, after], list(axes))
    return axes


def require_comparable(before: Result, after: Result) -> None:
    require_results(before, after)
    if not np.array_equal(unsplit(before.data)["node"], unsplit(after.data)["node"]):
        raise InputError("The results have different buses. Draw each on a map of its own.")
    if before.objective != after.objective:
        raise InputError("The results have different objectives. Draw each on a map of its own.")


def require_results(*results: Result) -> None:
    for result in results:
        if not isinstance(result, Result):
            raise InputError(
                f"A map takes a Result, not {type(result).__name__}. For a study, pass study.result(case)."
            )


def _draw_all(results: list[Result], axes: list[Axes]) -> None:
    position, aspect, _ = node_positions(
        max((unsplit(result.data) for result in results), key=lambda data: data.sizes["branch"])
    )
    prices = [mean(result.data, "lmp") for result in results]
    stops = colour_stops(np.concatenate([*prices, *(busbar_prices(result)[:, 1] for result in results)]))
    shares = np.linspace(0, 1, len(stops))
    ways = partial(np.interp, xp=stops, fp=shares), partial(np.interp, xp=shares, fp=stops)
    scale = FuncNorm(ways, stops[0], stops[-1])
    shown: set[str] = set()
    for result, price, ax in zip(results, prices, axes, strict=True):
        shown |= _draw(result, price, position, scale, ax)
        ax.set_aspect(aspect)
        ax.set_axis_off()
    label = price_label(results[0])
    if results[0].objective.has_prices:
        colours = ScalarMappable(scale, _COLOURS)
        axes[0].figure.colorbar(colours, ax=axes, label=label, shrink=0.7, pad=0.02, aspect=30, ticks=stops)
    handles = [
        Line2D([], [], label=name, markeredgecolor="white", markersize=9, **_MARKS[name])
        for name in _MARKS
        if name in shown
    ]
    if any(result.splits for result in results):
        halves: dict[str, Any] = {"markerfacecolor": style.GREY, "markerfacecoloralt": "white"}
        handles.append(Line2D([], [], label="Split", markersize=9, **halves, **_SPLIT))
    if handles:
        place: dict[str, Any] = {"loc": "upper center", "bbox_to_anchor": (0.5, 0), "handlelength": 3.5}
        axes[-1].legend(handles=handles, ncols=min(len(handles), 3), frameon=False, **place)


def price_label(result: Result) -> str:
    label = "LMP (currency/MWh)" if result.data.sizes["snapshot"] == 1 else "Mean LMP (currency/MWh)"
    return label.replace("LMP", "LMP of redispatch") if result.objective.pays_redispatch else label


def colour_stops(prices: Floats) -> Floats:
    """The quartiles of the distinct prices. They stand evenly on the scale, so no outlier flattens it."""
    distinct = np.unique(prices[np.isfinite(prices)].round(2))
    if len(distinct) < 2:
        return distinct.sum() + np.array([-0.5, 0.5])
    return np.unique(np.quantile(distinct, np.linspace(0, 1, 5), method="nearest"))


def _draw(result: Result, price: Floats, position: Floats, scale: Normalize, ax: Axes) -> set[str]:
    data = unsplit(result.data)
    segments = np.stack(
        [position[data["from_node"].to_numpy()], position[data["to_node"].to_numpy()]], axis=1
    )
    ids, node = data.indexes["branch"], data["node"].to_numpy()
    overloaded = np.zeros(len(ids), dtype=bool)
    if "overload" in data:
        overloaded |= (data["overload"].to_numpy() > OVERLOADED).any(axis=0)
    marked = {
        "At its limit": is_congested(data) & ~overloaded,
        "Overloaded": overloaded,
        "Opened": ids.isin([element_id(branch) for branch in result.opened]),
        "Closed": ids.isin([element_id(branch) for branch in result.closed]),
        "Tap moved": ids.isin([element_id(element) for element, _, _ in result.moved_taps]),
    }
    size = float(np.clip(7500 / len(position), 2, 130))
    plain = data["status"].to_numpy().any(axis=0) & ~marked["Opened"]
    width = float(np.clip(size / 40, 0.4, 1.0))
    ax.add_collection(LineCollection(list(segments[plain]), colors=style.GREY, linewidths=width, zorder=1))
    live = np.flatnonzero(node >= 0)
    x, y = position[node[live]].T
    if not result.objective.has_prices:
        ax.scatter(x, y, size * 0.6, style.GREY, linewidths=0, zorder=3)
    else:
        ax.scatter(x, y, size * 1.3, price[live], cmap=_COLOURS, norm=scale, linewidths=0, zorder=3)
    for layer, (name, chosen) in enumerate(marked.items()):
        look, fine = _MARKS[name], 0.7 if len(position) > 300 else 1.0
        lines = LineCollection(list(segments[chosen]), colors=look["color"], zorder=2 + layer / 10)
        lines.set(linewidth=fine * look["linewidth"], linestyle=look["linestyle"])
        ax.add_collection(lines)
        # A transformer, or a short line, would vanish under its buses.
        x, y = segments[chosen].mean(axis=1).T
        ax.scatter(
            x,
            y,
            65 * fine,
            look["color"],
            marker=look["marker"],
            edgecolors="white",
            linewidths=0.6,
            zorder=4,
        )
    switched = np.flatnonzero(marked["Opened"] | marked["Closed"])
    places, names = segments[switched].mean(axis=1), list(data["branch_name"].to_numpy()[switched])
    if result.splits:
        stations = position[data["busbar_origin"].to_numpy()]
        _mark_splits(result, stations, scale, ax)
        places = np.vstack([places, stations])
        names += [f"bus {bus_name(data, split.bus)}" for split in result.splits]
    if len(names) <= _NAMED:
        _name(ax, places, names, np.ptp(position, axis=0).max())
    return {name for name, chosen in marked.items() if chosen.any()}


def _mark_splits(result: Result, places: Floats, scale: Normalize, ax: Axes) -> None:
    """Each half has the colour of one busbar's price."""
    for (x, y), prices in zip(places, busbar_prices(result), strict=True):
        first, second = (style.GREY, "white")
        if result.objective.has_prices:
            first, second = map(to_hex, ScalarMappable(scale, _COLOURS).to_rgba(prices))
        ax.plot(x, y, "s", color="white", markersize=17, zorder=4.4)
        ax.plot(x, y, markerfacecolor=first, markerfacecoloralt=second, markersize=13, zorder=4.5, **_SPLIT)


def _name(ax: Axes, places: Floats, names: list[str], extent: float) -> None:
    """Names of neighbours go to different corners."""
    corners = ((6, 5, "left"), (-6, -11, "right"), (6, -11, "left"), (-6, 5, "right"))
    for number, (place, name) in enumerate(zip(places, names, strict=True)):
        crowd = int((np.abs(places[:number] - place) < extent * np.array([0.12, 0.04])).all(axis=1).sum())
        across, up, side = corners[crowd % len(corners)]
        look: dict[str, Any] = {"fontsize": "small", "fontweight": "bold", "ha": side, "zorder": 5}
        halo = [withStroke(linewidth=2.5, foreground="white")]
        ax.annotate(
            style.literal(name), place, (across, up), textcoords="offset points", path_effects=halo, **look
        )
