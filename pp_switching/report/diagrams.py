"""A split station as a single-line diagram, before and after."""

import math
from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from pp_switching.errors import InputError
from pp_switching.market.figures import bus_name, busbar_prices, mean
from pp_switching.report import page, style, wording
from pp_switching.report.map_layout import unsplit
from pp_switching.result import Result

KEY = (
    "A diagram shows on which of two busbars each bay is, and marks what changes. It does not show each "
    "switch of the station."
)
_SIDES = ("Before", "After")
_COLOURS = (style.BLUE, style.RED)
_BUSBAR_X, _NAME_X, _ARROW_X, _WIDTH = (0.0, 1.0), 1.4, 8.0, 10.0
REST = "other"


@dataclass(frozen=True)
class Bay:
    name: str
    far_bus: str  # empty for a unit
    busbar: int  # 0, or 1 for the new one
    flow: float  # MW out of the station, the mean over the snapshots
    is_open: bool = False


@dataclass(frozen=True)
class Station:
    bays: dict[tuple[str, Any], Bay]  # by element and its end
    prices: Sequence[float]  # of each busbar; one if they are coupled


def station_diagrams(
    before: Result | None, after: Result, bus: Hashable, axes: Sequence[Axes] | None = None
) -> Sequence[Axes]:
    """The station of a `bus` that `after` splits, with the flow in each bay and the LMP of each busbar.

    Where `before` is None, the first diagram has no figures.
    """
    if not isinstance(after, Result) or not isinstance(before, Result | None):
        raise InputError("A station's diagram takes two Results. For a study, pass study.result(case).")
    if bus not in (buses := [split.bus for split in after.splits]):
        choices = f"Choose from {', '.join(map(repr, buses))}." if buses else "Run with splittable."
        raise InputError(f"The result does not split bus {bus!r}. {choices}")
    if before is not None and not before.data.indexes["bus"].equals(after.data.indexes["bus"]):
        raise InputError("The results have different buses. Pass None for the first.")
    old, new = _before_and_after(before, after, bus)
    rows = list(dict.fromkeys([*new.bays, *old.bays]))
    if axes is None:
        from matplotlib import pyplot

        axes = tuple(pyplot.subplots(1, 2, figsize=_size(len(rows)), layout="constrained")[1])
    for station, ax, title in zip((old, new), axes, _SIDES, strict=True):
        ax.set_title(title, loc="left")
        _draw(station, rows, ax)
    return axes


def _before_and_after(before: Result | None, after: Result, bus: Hashable) -> tuple[Station, Station]:
    new = read_station(after, bus)
    if before is not None:
        return read_station(before, bus), new
    bays = {key: Bay(bay.name, bay.far_bus, 0, math.nan) for key, bay in new.bays.items()}
    return Station(bays, [math.nan]), new


def sections(result: Result, before: Result | None) -> Iterator[str]:
    if not result.splits:
        return
    yield page.heading("Split stations")
    means = " Flows are means over the snapshots." * (result.data.sizes["snapshot"] > 1)
    yield page.paragraph(f"{KEY} Power flows into the station or out of it.{means}")
    for split in result.splits:
        yield page.heading(f"Bus {bus_name(result.data, split.bus)}", 3)
        yield as_table(*_before_and_after(before, result, split.bus), is_linked=True).markup


def as_table(old: Station, new: Station, is_linked: bool) -> page.Html:
    """The diagram for a page, with a row for each bay. page.css draws the busbars and the wires."""
    sides = [(station, "bars apart" if len(station.prices) > 1 else "bars") for station in (old, new)]

    def row(name: object, states: list[tuple[str, str, str]], is_changed: bool) -> page.Html:
        cells = [page.tag("td", name)]
        for (_, bars), (look, busbar, words) in zip(sides, states, strict=True):
            cells += [page.tag("td", page.tag("b", busbar), class_=f"{bars} {look}"), page.tag("td", words)]
        return page.tag("tr", *cells, class_="moved" * is_changed)

    def state(bay: Bay | None) -> tuple[str, str, str]:
        if bay is None:
            return "absent", "", ""
        way = " out" if bay.flow > 0.5 else " in" if bay.flow < -0.5 else ""
        flow = "" if math.isnan(bay.flow) else f"{abs(bay.flow):,.0f}\N{NO-BREAK SPACE}MW{way}"
        words = "open" if bay.is_open else flow
        return f"on{bay.busbar + 1}" + " off" * bay.is_open, str(bay.busbar + 1), words

    couplers = [("coupler", "", "open" if len(station.prices) > 1 else "closed") for station in (old, new)]
    rows = [page.tag("tr", page.tag("th", "Bay"), *(page.tag("th", side, colspan="2") for side in _SIDES))]
    rows.append(row("Coupler", couplers, couplers[0] != couplers[1]))
    for key, bay in (new.bays | old.bays).items():
        name = page.link(bay.name, key[0]) if is_linked and key[0] != REST else bay.name
        states = [state(station.bays.get(key)) for station in (old, new)]
        far = page.tag("small", f"to {bay.far_bus}" * bool(bay.far_bus))
        rows.append(row(page.joined([name, far]), states, key[0] != REST and states[0][0] != states[1][0]))
    return page.tag("div", page.tag("table", *rows, class_="station"), class_="table")


def read_station(result: Result, bus: Hashable) -> Station:
    """Whether the result splits it or not. The bays of the first busbar come first."""
    data, whole = result.data, unsplit(result.data)
    nodes, prices = [whole["node"].sel(bus=bus).item()], [mean(data, "lmp")[data.indexes["bus"].get_loc(bus)]]
    for place in np.flatnonzero(data["busbar_origin"] == nodes[0]) if result.splits else ():
        nodes, prices = [*nodes, data["busbar_node"].item(place)], list(busbar_prices(result)[place])
    bays: dict[tuple[str, Any], Bay] = {}
    for busbar, node in enumerate(nodes):
        attached = dict([*_branch_bays(data, whole, node), *_unit_bays(data, node)])
        # A result has the power of a unit's first end only, and a branch's flow without its losses.
        if abs(rest := -sum(bay.flow for bay in attached.values())) >= 0.05:
            attached[REST, busbar] = Bay("ends of links, and losses", "", 0, rest)
        bays |= {key: replace(bay, busbar=busbar) for key, bay in attached.items()}
    return Station(bays, [math.nan] * len(nodes) if not result.objective.has_prices else prices)


def _branch_bays(data: xr.Dataset, whole: xr.Dataset, node: int) -> Iterator[tuple[tuple[str, Any], Bay]]:
    # Of fused buses, the first gives the node its name.
    named = dict(zip(whole["node"].to_numpy()[::-1], data["bus_name"].to_numpy()[::-1], strict=True))
    flow, is_open = mean(data, "flow"), mean(data, "status") == 0
    for near, far, sign in (("from_node", "to_node", 1), ("to_node", "from_node", -1)):
        for k in np.flatnonzero(data[near].to_numpy() == node):
            label, name = data["branch"].item(k), data["branch_name"].item(k)
            far_bus = named.get(whole[far].item(k), "the star point")
            yield (label, near), Bay(_called(label, name), far_bus, 0, sign * flow[k], bool(is_open[k]))


def _unit_bays(data: xr.Dataset, node: int) -> Iterator[tuple[tuple[str, Any], Bay]]:
    at = data["unit_node"] if "unit_node" in data else data["node"].sel(bus=data["unit_bus"].to_numpy())
    power = mean(data, "power")
    for unit in np.flatnonzero(at.to_numpy() == node):
        label, name = data["unit"].item(unit), data["unit_name"].item(unit)
        yield (label, None), Bay(_called(label, name), "", 0, -power[unit])


def _called(label: str, name: str) -> str:
    """The label comes first, as a long name is cut short."""
    return label if label == name or label.endswith(f" {name}") else f"{label}: {name}"


def _size(bays: int) -> tuple[float, float]:
    return 11.0, 1.3 + 0.36 * bays


def _draw(station: Station, rows: list[tuple[str, Any]], ax: Axes) -> None:
    """The busbars stand upright, so that each bay has a row for its text, however many there are."""
    is_split, top, bottom = len(station.prices) > 1, -1.1, len(rows) - 0.5
    small: dict[str, Any] = {"fontsize": "small", "color": style.INK, "va": "center"}
    for busbar, x in enumerate(_BUSBAR_X):
        colour, price = _COLOURS[busbar * is_split], station.prices[busbar * is_split]
        ax.plot([x, x], [top, bottom], color=colour, linewidth=4, solid_capstyle="butt")
        text = f"Busbar {busbar + 1}" + ("" if math.isnan(price) else f": LMP {wording.money(price)}")
        level = bottom + 1.1 - 0.65 * busbar
        ax.plot([x, x], [bottom, level - 0.3], color=colour, linewidth=0.6)
        ax.text(x - 0.1, level, text, color=colour, fontweight="bold", fontsize="small", va="center")
    ax.plot(_BUSBAR_X, [top + 0.2] * 2, color=style.INK, linewidth=1.2, zorder=1)
    face = "white" if is_split else style.INK
    ax.plot(np.mean(_BUSBAR_X), top + 0.2, "s", markersize=9, color=style.INK, markerfacecolor=face)
    ax.text(_NAME_X, top + 0.1, f"Coupler {'open' if is_split else 'closed'}", style="italic", **small)
    for y, key in enumerate(rows):
        if (bay := station.bays.get(key)) is not None:
            _draw_bay(bay, y + 0.1, ax, small)
    ax.set(xlim=(-0.3, _WIDTH + 0.3), ylim=(bottom + 1.5, top - 0.3))
    ax.set_axis_off()


def _draw_bay(bay: Bay, y: float, ax: Axes, small: dict[str, Any]) -> None:
    x, colour = _BUSBAR_X[bay.busbar], _COLOURS[bay.busbar]
    ax.plot([x, _ARROW_X], [y, y], color=colour, linewidth=1.0, linestyle=":" if bay.is_open else "-")
    ax.plot(x, y, "o", markersize=8, color=colour, markerfacecolor="white" if bay.is_open else colour)
    text = style.literal(bay.name) + (f", far bus {style.literal(bay.far_bus)}" if bay.far_bus else "")
    size = "small" if len(text) <= 46 else "x-small" if len(text) <= 56 else "xx-small"
    ax.text(_NAME_X, y - 0.05, text, color=style.INK, fontsize=size, va="bottom")
    if bay.is_open or not math.isnan(bay.flow):
        figure = "open" if bay.is_open else f"{wording.figure(abs(bay.flow))} MW"
        ax.text(_WIDTH, y, figure, ha="right", **small)
    if abs(bay.flow) >= 0.05:
        ax.plot(_ARROW_X, y, ">" if bay.flow > 0 else "<", markersize=7, color=colour)
