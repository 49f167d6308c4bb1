"""The interactive map, as a plotly figure.

It is drawn in SVG, as not every browser has WebGL, and works in a notebook without the report's
script. Its two rows of buttons are independent because they set different attributes: one swaps the
data of the traces, and the other chooses which traces are visible.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from itertools import compress
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from pp_switching.adapters.elements import TABLES
from pp_switching.core.grid import Flags, Floats, element_id
from pp_switching.core.tables import overload_kinds
from pp_switching.market.figures import bus_name, is_switched_at_all
from pp_switching.operation.names import Names
from pp_switching.operation.security import SecurityCheck
from pp_switching.report import map_layout, maps, operating, page, style, wording
from pp_switching.report.map_state import NO_RATING, literal, read_state, split_nodes, violations_of
from pp_switching.result import Result

if TYPE_CHECKING:
    from plotly.graph_objects import Figure

_LOADING, _OUTAGE, _LMP = "Loading", "Worst outage", "LMP"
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
_BRANCHES, _BUSES = "Branch figures", "Bus figures"
_ACTIONS = {
    "Opened": ("x", "black"),
    "Closed": ("cross", style.GREEN),
    "Tap moved": ("hexagram", style.GREEN),
    "Split": ("square-open", "black"),
}
_MOST_LABELS, _MOST_LISTED, _FEW_BRANCHES, _MOST_DOTS = 12, 6, 1000, 2000


@dataclass(frozen=True, eq=False)
class _Layer:
    views: tuple[str, ...]  # those that show it; all if empty
    trace: dict[str, Any]
    by_state: list[dict[str, Any]] = field(default_factory=list)  # what each state sets on the trace


def interactive_map(
    result: Result, *, before: Result | None = None, checks: Iterable[operating.Check] = ()
) -> "Figure":
    """The report's map as a plotly figure, which shows in a notebook.

    Args:
        result: From `run_ots` or `evaluate`. Its actions are marked.
        before: The result to compare it with, such as ``evaluate(net)``. It adds the buttons Before and
            After.
        checks: As in `write_report`. The overloads that `check_security` found count as worst outages.
    """
    from plotly.graph_objects import Figure

    operating.require_checks(checks := list(checks))
    return Figure(_Map(result, before, checks).figure())


def sections(result: Result, before: Result | None, checks: list[operating.Check], net: Any) -> Iterator[str]:
    from plotly.graph_objects import Figure

    drawn = _Map(result, before, checks)
    yield page.plot(
        Figure(drawn.figure()).to_dict() | {"near": drawn.neighbourhood()}, _caption(result, checks)
    )
    yield page.index(drawn.index(net))


def _caption(result: Result, checks: list[operating.Check]) -> str:
    text = (
        "Point at a bus, or at the middle of a branch, for its figures. Drag or use the arrow keys to move, "
        "and + and - or Ctrl with the wheel to zoom. A positive flow runs from the first bus to the second."
    )
    if result.data.sizes["snapshot"] > 1:
        text += " Each branch is shown in the snapshot in which its loading is highest."
    if "outage_flow" in result.data:
        checked = " that was checked in AC" * (result.power_flow.is_ac)
        text += (
            f" “{_OUTAGE}” shows each branch's highest loading, in normal operation or after an outage"
            f"{checked}."
        )
    elif any(isinstance(check, SecurityCheck) for check in checks):
        text += f" “{_OUTAGE}” shows the overloads that the N-1 check lists."
    return text


class _Map:
    def __init__(self, result: Result, before: Result | None, every: list[operating.Check]) -> None:
        if before is None:
            maps.require_results(result)
        else:
            maps.require_comparable(before, result)
        checks = [one for one in every if isinstance(one, SecurityCheck)]
        self._result, self._data = result, map_layout.unsplit(result.data)
        results = [result] if before is None else [before, result]
        # A closable branch is only in the results that were allowed to close it.
        columns = ["branch_name", "from_node", "to_node"]
        tables = [
            pd.DataFrame({name: data[name].to_numpy() for name in columns}, data.indexes["branch"])
            for data in (map_layout.unsplit(one.data) for one in results[::-1])
        ]
        self._branches = (joined := pd.concat(tables))[~joined.index.duplicated()]
        self._ends = self._branches[columns[1:]].to_numpy(dtype=int)
        self._place()
        count = len(self._position)
        self._states = [read_state("After", result, count, violations_of(checks, "switched"))]
        if before is not None:
            # The checks know only the unswitched grid, and `before` may be any other topology.
            known = [] if is_switched_at_all(before) else checks
            self._states.insert(0, read_state("Before", before, count, violations_of(known, "unswitched")))
        self._views = [_LOADING]
        if checks or any("outage_flow" in one.data for one in results):
            self._views.append(_OUTAGE)
        self._first_view = self._views[-1]
        if any(np.isfinite(state.lmp).any() for state in self._states):
            self._views.append(_LMP)
        self._size = float(np.clip(110 / np.sqrt(count), 4, 14))
        self._width = float(np.clip(self._size / 7, 0.95, 1.3))

    def _place(self) -> None:
        position, aspect, self._note = map_layout.node_positions(
            self._data, self._ends.T, refine=map_layout.untangled
        )
        self._position = map_layout.fanned_out(position * [1, aspect])
        self._routes = map_layout.routes(self._position, self._ends)
        self._aspect, self._buses = aspect, dict[int, list[str]]()
        for node, name in zip(*(self._data[name].to_numpy() for name in ("node", "bus_name")), strict=True):
            if node >= 0:
                self._buses.setdefault(int(node), []).append(name)
        self._digits = 7 - int(np.log10(np.ptp(self._position, axis=0).max() or 1.0))

    def _xy(self, points: Floats) -> dict[str, Any]:
        """In the network's own coordinates. One gap keeps an empty trace in the legend."""
        rounded = np.round(points / [1, self._aspect], self._digits)
        x, y = np.where(np.isnan(rounded), None, rounded).T.tolist()  # type: ignore[call-overload]
        return {"x": x or [None], "y": y or [None]}

    def _lines(self, chosen: Flags, is_solid: bool) -> dict[str, Any]:
        """Each line is an element of the page, so many branches are joined. That would blur their dashes."""
        routes = self._routes[chosen]
        is_last = np.ones(len(routes), dtype=bool)
        if is_solid and len(routes) > _FEW_BRANCHES:
            walks = map_layout.walks(self._ends[chosen])
            branch, forward = np.concatenate(walks).T
            routes = np.where(forward[:, None, None], routes[branch], routes[branch, ::-1])
            is_last = np.isin(np.arange(len(routes)) + 1, np.cumsum([len(walk) for walk in walks]))
        points = np.concatenate([routes, np.full((len(routes), 1, 2), np.nan)], axis=1)
        is_bent = np.abs(routes[:, 1] - routes[:, ::2].mean(axis=1)).max(axis=1) > 10.0**-self._digits
        needed = np.column_stack([np.ones_like(is_last), is_bent, is_last, is_last])
        return self._xy(points[needed])

    def _column(self, name: str, missing: Any) -> np.ndarray:
        """(States, K)"""
        index = self._branches.index
        return np.array([state.branches[name].reindex(index, fill_value=missing) for state in self._states])

    def _line_layer(
        self, views: tuple[str, ...], name: str, chosen: Flags, width: float, **line: Any
    ) -> Iterator[_Layer]:
        """`chosen` is (States, K)."""
        if not chosen.any():
            return
        group = {"name": name, "legendgroup": " ".join([name, *views]), "hoverinfo": "skip"}
        line |= {"width": width * self._width, "simplify": False}
        trace = {"mode": "lines", "line": line, "showlegend": name not in (*_SYMBOLS, *_ACTIONS, "Branch")}
        yield _Layer(views, group | trace, [self._lines(selected, "dash" not in line) for selected in chosen])
        if name in _SYMBOLS:  # a short branch would vanish among thousands
            marker = {"symbol": _SYMBOLS[name], "color": line["color"], "size": 4 + 2 * width}
            trace = {"mode": "markers", "marker": marker | {"line": {"color": "white", "width": 0.8}}}
            yield _Layer(views, group | trace, [self._xy(self._routes[selected, 1]) for selected in chosen])

    def _branch_layers(self) -> Iterator[_Layer]:
        closed, opened = self._column("closed", False), self._among(self._result.opened)
        is_last = np.arange(len(closed))[:, None] == len(closed) - 1
        yield from self._line_layer(
            (), "Open", ~closed & ~(opened & is_last), color=style.GREY, width=1, dash="dot"
        )
        for view, column in ((_LOADING, "loading"), (_OUTAGE, "worst")):
            if view in self._views:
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
        if _LMP in self._views:
            overloaded, congested = (self._column(name, False) for name in ("overloaded", "congested"))
            yield from self._line_layer((_LMP,), "Branch", closed, color=_PALE, width=1)
            for name, chosen, colour, width in (
                ("At its limit", congested & ~overloaded, style.RED, 3.0),
                ("Overloaded", overloaded, _MAGENTA, 3.8),
            ):
                yield from self._line_layer((_LMP,), name, closed & chosen, color=colour, width=width)
        yield from self._line_layer((), "Opened", opened & is_last, color="black", width=1.5, dash="5px,4px")
        if changes := overload_kinds(self._result.data):
            harmed = self._result.data.indexes["branch"][(changes["new"] | changes["worse"]).any(axis=0)]
            if (chosen := self._branches.index.isin(harmed) & is_last).any():
                ring = {"symbol": "circle-open", "color": _MAGENTA, "size": 24, "line": {"width": 2.5}}
                trace = {"name": "New or worse", "mode": "markers", "marker": ring, "hoverinfo": "skip"}
                yield _Layer((), trace, [self._xy(self._routes[selected, 1]) for selected in chosen])

    def _among(self, elements: Iterable[Any]) -> Flags:
        return self._branches.index.isin([element_id(element) for element in elements])

    def _bus_layers(self) -> Iterator[_Layer]:
        nodes = list(self._buses)
        trace = {"mode": "markers", "name": "Buses", "showlegend": False, "hoverinfo": "skip"}
        trace |= self._xy(self._position[nodes])
        marker: dict[str, Any] = {"size": 0.55 * self._size, "color": "#4A5560"}
        if len(nodes) <= _MOST_DOTS:  # thousands take a browser seconds to draw
            yield _Layer((_LOADING, _OUTAGE), trace | {"marker": marker})
        if _LMP not in self._views:
            return
        prices = np.array([state.lmp[nodes] for state in self._states])
        stops = maps.colour_stops(prices)
        shades = np.interp(prices, stops, ticks := list(range(len(stops))))
        bar: dict[str, Any] = {
            "title": {"text": maps.price_label(self._result), "side": "top", "font": {"size": 12}}
        }
        bar |= {"tickvals": ticks, "ticktext": list(map(wording.money, stops)), "tickangle": 0}
        bar |= {"orientation": "h", "lenmode": "pixels", "len": 330, "xpad": 28, "ypad": 2, "thickness": 10}
        bar |= {"x": 0, "xanchor": "left", "y": 0, "yanchor": "top", "outlinewidth": 0}
        marker = {"size": self._size, "colorscale": "Viridis", "cmin": 0, "cmax": ticks[-1]}
        marker |= {"showscale": True, "colorbar": bar}
        colours = np.where(np.isfinite(prices), shades.round(3).astype(object), _PALE).tolist()
        yield _Layer((_LMP,), trace | {"marker": marker}, [{"marker.color": colour} for colour in colours])

    def _action_layers(self, of_branches: list[str], of_buses: dict[int, str]) -> Iterator[_Layer]:
        result, names = self._result, self._branches["branch_name"].to_numpy()
        chosen = {"Opened": self._among(result.opened), "Closed": self._among(result.closed)}
        chosen["Tap moved"] = self._branches.index.isin(list(self._taps()))
        marks = {
            name: (self._routes[selected, 1], list(names[selected])) for name, selected in chosen.items()
        }
        buses = [f"bus {bus_name(result.data, split.bus)}" for split in result.splits]
        marks["Split"] = self._position[split_nodes(result)], buses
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
                yield _Layer((), trace | self._xy(points))

    def _label_side(self, point: Floats, marked: Floats) -> str:
        """Away from the nearest other mark, if that is close."""
        offset = (point - marked) @ [1, 1j]
        offset = offset[(offset != 0) & (np.abs(offset) < 0.12 * np.ptp(self._position, axis=0).max())]
        away = offset[np.abs(offset).argmin()] if len(offset) else 1j
        if abs(away.real) > abs(away.imag):
            return "middle right" if away.real > 0 else "middle left"
        return "top center" if away.imag > 0 else "bottom center"

    def _taps(self) -> dict[str, str]:
        """By branch, how its tap moves. That of a three-winding transformer is on all three windings."""
        table, words = wording.tap_table(self._result), {}
        taps = zip(self._result.moved_taps, table.itertuples(index=False), strict=True)
        for ((kind, label), _, _), (_, _, old, new) in taps:
            what = table.columns[2].replace(" before", "")
            for branch in (kind, *(f"{kind}_{side}" for side in ("hv", "mv", "lv"))):
                words[element_id((branch, label))] = f"change the {what} from {old} to {new}"
        return words

    def _sides(self, texts: Iterable[str]) -> list[str]:
        is_compared = len(self._states) > 1
        return [
            f"<b>{state.title}:</b> {text}" if is_compared else text
            for state, text in zip(self._states, texts, strict=True)
            if text
        ]

    def _labels(self) -> tuple[list[str], dict[int, str]]:
        """Of the branches, and by node. They tell of both states, so the buttons leave them alone."""
        result, named = self._result, {node: literal(names[0]) for node, names in self._buses.items()}
        actions = dict.fromkeys(map(element_id, result.opened), "open it")
        actions |= dict.fromkeys(map(element_id, result.closed), "close it") | self._taps()
        texts, sides = [], self._column("text", "open").T
        for (branch, name, *ends), side_texts in zip(self._branches.itertuples(), sides, strict=True):
            title = f"<b>{literal(name)}</b>" + f" ({literal(branch)})" * (not branch.endswith(f" {name}"))
            start, end = (named.get(node, "the star point") for node in ends)
            lines = [title, f"From {start} to {end}", *self._sides(side_texts)]
            texts.append("<br>".join(lines + [f"<b>Action:</b> {actions.get(branch)}"] * (branch in actions)))
        name = wording.labelled_namer(result.data)
        splits = dict(zip(split_nodes(result), result.splits, strict=True))
        of_buses = {}
        for node, (_, *fused) in self._buses.items():
            lines = [f"<b>Bus {named[node]}</b>"]
            lines += self._sides(state.node_text[node] for state in self._states)
            if node in splits:
                lines.append("<b>Action:</b> split it, and move to a second busbar")
                lines += _listed([name(element) for element in splits[node].moved])
            elif fused:
                lines += ["Joined by closed switches to", *_listed(fused)]
            of_buses[node] = "<br>".join(lines)
        return texts, of_buses

    def _hover_layers(self, texts: list[str], of_buses: dict[int, str]) -> Iterator[_Layer]:
        """Points that are not drawn."""
        trace, points = {"mode": "none", "showlegend": False, "hoverinfo": "text"}, self._routes[:, 1]
        if len(texts) <= _FEW_BRANCHES:  # whose lines are long on the screen
            points = np.vstack([points, (points + self._routes[:, 0]) / 2, (points + self._routes[:, 2]) / 2])
            texts = texts * 3
        # Of points that are equally near the pointer, plotly takes the last.
        yield _Layer((), trace | {"name": _BRANCHES, "hovertext": texts[::-1]} | self._xy(points[::-1]))
        points = self._position[list(of_buses)]
        yield _Layer((), trace | {"name": _BUSES, "hovertext": list(of_buses.values())} | self._xy(points))

    def neighbourhood(self) -> float:
        """How much of the x axis is shown around an element that was found."""
        lengths = np.linalg.norm(self._routes[:, 2] - self._routes[:, 0], axis=1)
        return float(12 * np.median(lengths) if len(lengths) else 0) + float(np.ptp(self._position)) / 20

    def index(self, net: Any) -> Iterable[tuple[str, str, str, int]]:
        """For `page.index`. What is neither a branch nor a bus is found at its bus."""
        data, count, names = self._data, len(self._branches), Names(net)
        last = count * (3 if count <= _FEW_BRANCHES else 1) - 1
        branches = enumerate(self._branches["branch_name"].items())
        found = {str(branch): (name, _BRANCHES, last - k) for k, (branch, name) in branches}
        for whole, name in wording.trafo3w_names(data).items():
            found[whole] = (name, *found[whole.replace(" ", "_hv ", 1)][1:])
        point = {node: (_BUSES, place) for place, node in enumerate(self._buses)}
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

    def figure(self) -> dict[str, Any]:
        labels = self._labels()
        layers = [*self._branch_layers(), *self._bus_layers(), *self._hover_layers(*labels)]
        layers += self._action_layers(*labels)
        layers.sort(key=lambda layer: layer.trace["mode"] != "lines")

        def visible(view: str) -> list[bool]:
            return [not layer.views or view in layer.views for layer in layers]

        traces = []
        for layer, is_shown in zip(layers, visible(self._first_view), strict=True):
            trace = {"type": "scatter", "visible": is_shown, **layer.trace}
            for key, values in layer.by_state[-1].items() if layer.by_state else ():
                outer, _, inner = key.partition(".")
                trace[outer] = trace[outer] | {inner: values} if inner else values
            traces.append(trace)
        views = {view: [{"visible": visible(view)}] for view in self._views}
        menus = [_menu(views, self._first_view, 165 * (len(self._states) > 1))] * (len(views) > 1)
        if len(self._states) > 1:
            sides = {state.title: _restyle(layers, place) for place, state in enumerate(self._states)}
            menus.insert(0, _menu(sides, "After", 0))
        return {"data": traces, "layout": self._layout() | {"updatemenus": menus}}

    def _layout(self) -> dict[str, Any]:
        points = np.vstack([self._position, self._routes[:, 1]])
        margin = 0.05 * (np.ptp(points, axis=0).max() or 1.0)
        corners = self._xy(np.array([points.min(axis=0) - margin, points.max(axis=0) + margin]))
        is_loading = self._views == [_LOADING]  # which no button says
        note = {"text": self._note, "showarrow": False, "bgcolor": "white", "font": {"size": 12}}
        return {
            "template": "none",
            "annotations": [note | {"x": 0, "y": 1, "xref": "paper", "yref": "paper"}] * bool(self._note),
            "height": 680,
            "margin": {"l": 10, "r": 165, "t": 56, "b": 4 + 56 * (_LMP in self._views), "autoexpand": False},
            "font": {"family": "system-ui, sans-serif", "size": 13, "color": style.INK},
            "paper_bgcolor": "white",
            "plot_bgcolor": "white",
            "xaxis": {"visible": False, "range": corners["x"]},
            "yaxis": {
                "visible": False,
                "range": corners["y"],
                "scaleanchor": "x",
                "scaleratio": self._aspect,
            },
            "dragmode": "pan",
            "hovermode": "closest",
            "hoverdistance": 30,
            "hoverlabel": {"bgcolor": "white", "bordercolor": style.GREY, "align": "left"}
            | {"font": {"color": style.INK, "family": "system-ui, sans-serif"}},
            "showlegend": True,
            "legend": {"x": 1.01, "y": 1, "tracegroupgap": 0, "title": {"text": _LOADING * is_loading}}
            # A double click would show the traces of all views at once.
            | {"itemdoubleclick": False},
        }


def _listed(names: list[str]) -> list[str]:
    rest = len(names) - _MOST_LISTED
    return [f"   {literal(name)}" for name in names[:_MOST_LISTED]] + [f"   and {rest} more"] * (rest > 0)


def _restyle(layers: list[_Layer], state: int) -> list[Any]:
    """The arguments of `Plotly.restyle`, which takes the same attributes for every trace."""
    places = [place for place, layer in enumerate(layers) if layer.by_state]
    changes = [(layers[place].trace, layers[place].by_state[state]) for place in places]
    update = {key: [change.get(key, trace.get(key)) for trace, change in changes] for key in ("x", "y")}
    update["marker.color"] = [
        change.get("marker.color", trace.get("marker", {}).get("color")) for trace, change in changes
    ]
    return [update, places]


def _menu(buttons: dict[str, list[Any]], active: str, indent: int) -> dict[str, Any]:
    return {
        "type": "buttons",
        "direction": "right",
        "buttons": [{"label": label, "method": "restyle", "args": args} for label, args in buttons.items()],
        "active": list(buttons).index(active),
        "x": 0,
        "xanchor": "left",
        "y": 1,
        "yanchor": "bottom",
        "pad": {"l": indent, "b": 10},
        "bgcolor": "white",
    }
