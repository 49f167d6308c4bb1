"""The traces of the interactive map, and where the search finds each element among them."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from itertools import compress
from typing import Any

import numpy as np
import pandas as pd

from pp_switching.adapters.elements import TABLES
from pp_switching.core.grid import Flags, Floats, element_id
from pp_switching.core.tables import overload_kinds
from pp_switching.market.figures import bus_name, is_switched_at_all
from pp_switching.operation.names import Names
from pp_switching.operation.security import SecurityCheck
from pp_switching.report import map_labels, map_layout, maps, operating, style, wording
from pp_switching.report.map_state import NO_RATING, by_state, literal, read_state, split_nodes, violations_of
from pp_switching.report.ratings import require_own_network
from pp_switching.result import Result

LOADING, OUTAGE, LMP = "Loading", "Worst outage", "LMP"
_PALE, _MAGENTA = "#C4C9CE", "#A3005C"
# Each class of loading: the percent at which it ends, its colour and its width. Solvers miss 100 by a little.
_CLASSES = {
    "Below 50 %": (50, "#A9BFCF", 1.0),
    "50 to 80 %": (80, style.BLUE, 1.5),
    "80 to 100 %": (99.98, style.ORANGE, 2.2),
    "At its limit": (100.02, style.RED, 3.0),
    "100 to 110 %": (110, "#EE6FB5", 3.4),
    "110 to 130 %": (130, _MAGENTA, 4.2),
    "Above 130 %": (np.inf, "#33004D", 5.0),
}
_SYMBOLS = {"At its limit": "triangle-up"} | dict.fromkeys([*list(_CLASSES)[-3:], "Overloaded"], "diamond")
BRANCHES, BUSES = "Branch figures", "Bus figures"
_ACTIONS = {
    "Opened": ("x", "black"),
    "Closed": ("cross", style.GREEN),
    "Tap moved": ("hexagram", style.GREEN),
    "Split": ("square-open", "black"),
}
_MOST_LABELS, _FEW_BRANCHES, _MOST_DOTS = 12, 1000, 2000


@dataclass(frozen=True, eq=False)
class Layer:
    views: tuple[str, ...]  # those that show it; all if empty
    trace: dict[str, Any]
    by_state: list[dict[str, Any]] = field(default_factory=list)  # what each state sets on the trace


class Map:
    def __init__(self, result: Result, before: Result | None, every: list[operating.Check], net: Any) -> None:
        if before is None:
            maps.require_results(result)
        else:
            maps.require_comparable(before, result)
        checks = [one for one in every if isinstance(one, SecurityCheck)]
        self.result, self.data = result, map_layout.unsplit(result.data)
        results = [result] if before is None else [before, result]
        # A closable branch is only in the results that were allowed to close it.
        columns = ["branch_name", "from_node", "to_node"]
        tables = [
            pd.DataFrame({name: data[name].to_numpy() for name in columns}, data.indexes["branch"])
            for data in (map_layout.unsplit(one.data) for one in results[::-1])
        ]
        self.branches = (joined := pd.concat(tables))[~joined.index.duplicated()]
        self._ends = self.branches[columns[1:]].to_numpy(dtype=int)
        self._place()
        self._net, count, names = net, len(self.position), Names(net)
        if net is not None:
            require_own_network(result, names)
        self.states = [read_state("After", result, count, violations_of(checks, "switched"), names)]
        if before is not None:
            # The checks know only the unswitched grid, and `before` may be any other topology.
            known = [] if is_switched_at_all(before) else checks
            self.states.insert(
                0, read_state("Before", before, count, violations_of(known, "unswitched"), names)
            )
        self.views = [LOADING]
        if checks or any("outage_flow" in one.data for one in results):
            self.views.append(OUTAGE)
        self.first_view = self.views[-1]
        if any(np.isfinite(state.lmp).any() for state in self.states):
            self.views.append(LMP)
        self._size = float(np.clip(110 / np.sqrt(count), 4, 14))
        self._width = float(np.clip(self._size / 7, 0.95, 1.3))

    def _place(self) -> None:
        position, aspect, self.note = map_layout.node_positions(
            self.data, self._ends.T, refine=map_layout.untangled
        )
        self.position = map_layout.fanned_out(position * [1, aspect])
        self.routes = map_layout.routes(self.position, self._ends)
        self.aspect, self.buses = aspect, dict[int, list[str]]()
        for node, name in zip(*(self.data[name].to_numpy() for name in ("node", "bus_name")), strict=True):
            if node >= 0:
                self.buses.setdefault(int(node), []).append(name)
        self._digits = 7 - int(np.log10(np.ptp(self.position, axis=0).max() or 1.0))

    def xy(self, points: Floats) -> dict[str, Any]:
        """In the network's own coordinates. One gap keeps an empty trace in the legend."""
        rounded = np.round(points / [1, self.aspect], self._digits)
        x, y = np.where(np.isnan(rounded), None, rounded).T.tolist()  # type: ignore[call-overload]
        return {"x": x or [None], "y": y or [None]}

    def _lines(self, chosen: Flags, is_solid: bool) -> dict[str, Any]:
        """Each line is an element of the page, so many branches are joined. That would blur their dashes."""
        routes = self.routes[chosen]
        is_last = np.ones(len(routes), dtype=bool)
        if is_solid and len(routes) > _FEW_BRANCHES:
            walks = map_layout.walks(self._ends[chosen])
            branch, forward = np.concatenate(walks).T
            routes = np.where(forward[:, None, None], routes[branch], routes[branch, ::-1])
            is_last = np.isin(np.arange(len(routes)) + 1, np.cumsum([len(walk) for walk in walks]))
        points = np.concatenate([routes, np.full((len(routes), 1, 2), np.nan)], axis=1)
        is_bent = np.abs(routes[:, 1] - routes[:, ::2].mean(axis=1)).max(axis=1) > 10.0**-self._digits
        needed = np.column_stack([np.ones_like(is_last), is_bent, is_last, is_last])
        return self.xy(points[needed])

    def _column(self, name: str, missing: Any) -> np.ndarray:
        return by_state(self.states, self.branches.index, name, missing)

    def _line_layer(
        self, views: tuple[str, ...], name: str, chosen: Flags, width: float, **line: Any
    ) -> Iterator[Layer]:
        """`chosen` is (States, K)."""
        if not chosen.any():
            return
        group = {"name": name, "legendgroup": " ".join([name, *views]), "hoverinfo": "skip"}
        line |= {"width": width * self._width, "simplify": False}
        trace = {"mode": "lines", "line": line, "showlegend": name not in (*_SYMBOLS, *_ACTIONS, "Branch")}
        yield Layer(views, group | trace, [self._lines(selected, "dash" not in line) for selected in chosen])
        if name in _SYMBOLS:  # a short branch would vanish among thousands
            marker = {"symbol": _SYMBOLS[name], "color": line["color"], "size": 4 + 2 * width}
            trace = {"mode": "markers", "marker": marker | {"line": {"color": "white", "width": 0.8}}}
            yield Layer(views, group | trace, [self.xy(self.routes[selected, 1]) for selected in chosen])

    def _branch_layers(self) -> Iterator[Layer]:
        closed, opened = self._column("closed", False), self._among(self.result.opened)
        is_last = np.arange(len(closed))[:, None] == len(closed) - 1
        yield from self._line_layer(
            (), "Open", ~closed & ~(opened & is_last), color=style.GREY, width=1, dash="dot"
        )
        for view, column in ((LOADING, "loading"), (OUTAGE, "worst")):
            if view in self.views:
                loading = self._column(column, np.nan)
                left, blank = closed & ~np.isnan(loading), self._column("blank", "")
                for name in np.unique(blank[closed & ~left]).tolist():
                    chosen = closed & ~left & (blank == name)
                    colour = "#D8D2C8" if name == NO_RATING else _PALE
                    yield from self._line_layer((view,), name, chosen, color=colour, width=1)
                for name, (end, colour, width) in _CLASSES.items():
                    chosen = left & (loading <= end)
                    yield from self._line_layer((view,), name, chosen, color=colour, width=width)
                    left = left & ~chosen
        if LMP in self.views:
            overloaded, congested = (self._column(name, False) for name in ("overloaded", "congested"))
            yield from self._line_layer((LMP,), "Branch", closed, color=_PALE, width=1)
            for name, chosen, colour, width in (
                ("At its limit", congested & ~overloaded, style.RED, 3.0),
                ("Overloaded", overloaded, _MAGENTA, 3.8),
            ):
                yield from self._line_layer((LMP,), name, closed & chosen, color=colour, width=width)
        yield from self._line_layer((), "Opened", opened & is_last, color="black", width=1.5, dash="5px,4px")
        if changes := overload_kinds(self.result.data):
            harmed = self.result.data.indexes["branch"][(changes["new"] | changes["worse"]).any(axis=0)]
            if (chosen := self.branches.index.isin(harmed) & is_last).any():
                ring = {"symbol": "circle-open", "color": _MAGENTA, "size": 24, "line": {"width": 2.5}}
                trace = {"name": "New or worse", "mode": "markers", "marker": ring, "hoverinfo": "skip"}
                yield Layer((), trace, [self.xy(self.routes[selected, 1]) for selected in chosen])

    def _among(self, elements: Iterable[Any]) -> Flags:
        return self.branches.index.isin([element_id(element) for element in elements])

    def _bus_layers(self) -> Iterator[Layer]:
        nodes = list(self.buses)
        trace = {"mode": "markers", "name": "Buses", "showlegend": False, "hoverinfo": "skip"}
        trace |= self.xy(self.position[nodes])
        marker: dict[str, Any] = {"size": 0.55 * self._size, "color": "#4A5560"}
        if len(nodes) <= _MOST_DOTS:  # thousands take a browser seconds to draw
            yield Layer((LOADING, OUTAGE), trace | {"marker": marker})
        if LMP not in self.views:
            return
        prices = np.array([state.lmp[nodes] for state in self.states])
        stops = maps.colour_stops(prices)
        shades = np.interp(prices, stops, ticks := list(range(len(stops))))
        bar: dict[str, Any] = {
            "title": {"text": maps.price_label(self.result), "side": "top", "font": {"size": 12}}
        }
        bar |= {"tickvals": ticks, "ticktext": list(map(wording.money, stops)), "tickangle": 0}
        bar |= {"orientation": "h", "lenmode": "pixels", "len": 330, "xpad": 28, "ypad": 2, "thickness": 10}
        bar |= {"x": 0, "xanchor": "left", "y": 0, "yanchor": "top", "outlinewidth": 0}
        marker = {"size": self._size, "colorscale": "Viridis", "cmin": 0, "cmax": ticks[-1]}
        marker |= {"showscale": True, "colorbar": bar}
        colours = np.where(np.isfinite(prices), shades.round(3).astype(object), _PALE).tolist()
        yield Layer((LMP,), trace | {"marker": marker}, [{"marker.color": colour} for colour in colours])

    def _action_layers(self, of_branches: list[str], of_buses: dict[int, str]) -> Iterator[Layer]:
        result, names = self.result, self.branches["branch_name"].to_numpy()
        chosen = {"Opened": self._among(result.opened), "Closed": self._among(result.closed)}
        chosen["Tap moved"] = self.branches.index.isin(list(map_labels.taps(self.result)))
        marks = {name: (self.routes[selected, 1], list(names[selected])) for name, selected in chosen.items()}
        buses = [f"bus {bus_name(result.data, split.bus)}" for split in result.splits]
        marks["Split"] = self.position[split_nodes(result)], buses
        texts = {name: list(compress(of_branches, selected)) for name, selected in chosen.items()}
        texts["Split"] = [of_buses[node] for node in split_nodes(result)]
        marked = np.vstack([points for points, _ in marks.values()])
        is_labelled = len(marked) <= _MOST_LABELS
        for name, (points, labels) in marks.items():
            if labels:
                symbol, colour = _ACTIONS[name]
                edge = {"color": "white", "width": 2.5 if name == "Split" else 1}
                size = max(15, 1.25 * self._size + 7) if name == "Split" else 14
                trace = {
                    "name": name,
                    "legendgroup": name,
                    "mode": "markers+text" if is_labelled else "markers",
                    "marker": {"symbol": symbol, "color": colour, "size": size, "line": edge},
                    "text": [literal(label) for label in labels],
                    "textposition": [self._label_side(point, marked) for point in points]
                    if is_labelled
                    else None,
                    "textfont": {"weight": "bold", "shadow": ", ".join(["0 0 3px white"] * 4)},
                    "hoverinfo": "text",
                    "hovertext": texts[name],
                    "meta": "action",
                }
                yield Layer((), trace | self.xy(points))

    def _label_side(self, point: Floats, marked: Floats) -> str:
        """Away from the nearest other mark, if that is close."""
        offset = (point - marked) @ [1, 1j]
        offset = offset[(offset != 0) & (np.abs(offset) < 0.12 * np.ptp(self.position, axis=0).max())]
        away = offset[np.abs(offset).argmin()] if len(offset) else 1j
        if abs(away.real) > abs(away.imag):
            return "middle right" if away.real > 0 else "middle left"
        return "top center" if away.imag > 0 else "bottom center"

    def _hover_layers(self, texts: list[str], of_buses: dict[int, str]) -> Iterator[Layer]:
        """Points that are not drawn."""
        trace, points = {"mode": "none", "showlegend": False, "hoverinfo": "text"}, self.routes[:, 1]
        if len(texts) <= _FEW_BRANCHES:  # whose lines are long on the screen
            points = np.vstack([points, (points + self.routes[:, 0]) / 2, (points + self.routes[:, 2]) / 2])
            texts = texts * 3
        # Of points that are equally near the pointer, plotly takes the last.
        yield Layer((), trace | {"name": BRANCHES, "hovertext": texts[::-1]} | self.xy(points[::-1]))
        points = self.position[list(of_buses)]
        yield Layer((), trace | {"name": BUSES, "hovertext": list(of_buses.values())} | self.xy(points))

    def neighbourhood(self) -> float:
        """How much of the x axis is shown around an element that was found."""
        lengths = np.linalg.norm(self.routes[:, 2] - self.routes[:, 0], axis=1)
        return float(12 * np.median(lengths) if len(lengths) else 0) + float(np.ptp(self.position)) / 20

    def layers(self) -> list[Layer]:
        """The lines come first, and so lie under the marks."""
        labels = map_labels.labels(self.result, self.states, self.branches, self.buses)
        layers = [*self._branch_layers(), *self._bus_layers(), *self._hover_layers(*labels)]
        layers += self._action_layers(*labels)
        return sorted(layers, key=lambda layer: layer.trace["mode"] != "lines")

    def index(self) -> Iterable[tuple[str, str, str, int]]:
        """For `page.index`. What is neither a branch nor a bus is found at its bus."""
        data, count, net, names = self.data, len(self.branches), self._net, Names(self._net)
        last = count * (3 if count <= _FEW_BRANCHES else 1) - 1
        branches = enumerate(self.branches["branch_name"].items())
        found = {str(branch): (name, BRANCHES, last - k) for k, (branch, name) in branches}
        for whole, name in wording.trafo3w_names(data).items():
            found[whole] = (name, *found[whole.replace(" ", "_hv ", 1)][1:])
        point = {node: (BUSES, place) for place, node in enumerate(self.buses)}
        buses = data["bus"].to_numpy().tolist()
        at = {bus: point.get(node, ("", 0)) for bus, node in zip(buses, data["node"].values, strict=True)}
        found |= {
            f"bus {bus}": (name, *at[bus]) for bus, name in zip(buses, data["bus_name"].values, strict=True)
        }
        units = zip(*(data[name].to_numpy() for name in ("unit", "unit_name", "unit_bus")), strict=True)
        found |= {unit: (name, *at[bus]) for unit, name, bus in units}
        for table in TABLES if net is not None and not names.is_pypsa else ():
            rows = net.get(table, pd.DataFrame())
            for label, bus in rows.get("bus", pd.Series(None, rows.index)).items():
                element = element_id((table, label))
                found.setdefault(element, (names.name((table, label)) or element, *at.get(bus, ("", 0))))
        return ((str(name), element, trace, place) for element, (name, trace, place) in found.items())
