"""The interactive map, as a plotly figure.

It is drawn in SVG, as not every browser has WebGL, and works in a notebook without the report's
script. Its two rows of buttons are independent because they set different attributes: one swaps the
data of the traces, and the other chooses which traces are visible.
"""

from collections.abc import Iterable, Iterator
from typing import TYPE_CHECKING, Any

import numpy as np

from pp_switching.operation.security import SecurityCheck
from pp_switching.report import operating, page, style
from pp_switching.report.map_layers import LMP, LOADING, OUTAGE, Layer, Map
from pp_switching.result import Result

if TYPE_CHECKING:
    from plotly.graph_objects import Figure


def interactive_map(
    result: Result, *, before: Result | None = None, checks: Iterable[operating.Check] = (), net: Any = None
) -> "Figure":
    """The report's map as a plotly figure, which shows in a notebook.

    Args:
        result: From `run_ots` or `evaluate`. Its actions are marked.
        before: The result to compare it with, such as ``evaluate(net)``. It adds the buttons Before and
            After.
        checks: As in `write_report`. The overloads that `check_security` found count as worst outages.
        net: The network that was solved. It adds limits in amperes, and their durations.
    """
    from plotly.graph_objects import Figure

    operating.require_checks(checks := list(checks))
    return Figure(_figure(Map(result, before, checks, net)))


def sections(result: Result, before: Result | None, checks: list[operating.Check], net: Any) -> Iterator[str]:
    from plotly.graph_objects import Figure

    drawn = Map(result, before, checks, net)
    yield page.plot(
        Figure(_figure(drawn)).to_dict() | {"near": drawn.neighbourhood()}, _caption(result, checks)
    )
    yield page.index(drawn.index())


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
            f" “{OUTAGE}” shows each branch's highest loading, in normal operation or after an outage"
            f"{checked}."
        )
    elif any(isinstance(check, SecurityCheck) for check in checks):
        text += f" “{OUTAGE}” shows the overloads that the N-1 check lists."
    return text


def _figure(drawn: Map) -> dict[str, Any]:
    layers = drawn.layers()

    def visible(view: str) -> list[bool]:
        return [not layer.views or view in layer.views for layer in layers]

    traces = []
    for layer, is_shown in zip(layers, visible(drawn.first_view), strict=True):
        trace = {"type": "scatter", "visible": is_shown, **layer.trace}
        for key, values in layer.by_state[-1].items() if layer.by_state else ():
            outer, _, inner = key.partition(".")
            trace[outer] = trace[outer] | {inner: values} if inner else values
        traces.append(trace)
    views = {view: [{"visible": visible(view)}] for view in drawn.views}
    menus = [_menu(views, drawn.first_view, 165 * (len(drawn.states) > 1))] * (len(views) > 1)
    if len(drawn.states) > 1:
        sides = {state.title: _restyle(layers, place) for place, state in enumerate(drawn.states)}
        menus.insert(0, _menu(sides, "After", 0))
    return {"data": traces, "layout": _layout(drawn) | {"updatemenus": menus}}


def _layout(drawn: Map) -> dict[str, Any]:
    points = np.vstack([drawn.position, drawn.routes[:, 1]])
    margin = 0.05 * (np.ptp(points, axis=0).max() or 1.0)
    corners = drawn.xy(np.array([points.min(axis=0) - margin, points.max(axis=0) + margin]))
    is_loading = drawn.views == [LOADING]  # which no button says
    note = {"text": drawn.note, "showarrow": False, "bgcolor": "white", "font": {"size": 12}}
    return {
        "template": "none",
        "annotations": [note | {"x": 0, "y": 1, "xref": "paper", "yref": "paper"}] * bool(drawn.note),
        "height": 680,
        "margin": {"l": 10, "r": 165, "t": 56, "b": 4 + 56 * (LMP in drawn.views), "autoexpand": False},
        "font": {"family": "system-ui, sans-serif", "size": 13, "color": style.INK},
        "paper_bgcolor": "white",
        "plot_bgcolor": "white",
        "xaxis": {"visible": False, "range": corners["x"]},
        "yaxis": {
            "visible": False,
            "range": corners["y"],
            "scaleanchor": "x",
            "scaleratio": drawn.aspect,
        },
        "dragmode": "pan",
        "hovermode": "closest",
        "hoverdistance": 30,
        "hoverlabel": {"bgcolor": "white", "bordercolor": style.GREY, "align": "left"}
        | {"font": {"color": style.INK, "family": "system-ui, sans-serif"}},
        "showlegend": True,
        "legend": {"x": 1.01, "y": 1, "tracegroupgap": 0, "title": {"text": LOADING * is_loading}}
        # A double click would show the traces of all views at once.
        | {"itemdoubleclick": False},
    }


def _restyle(layers: list[Layer], state: int) -> list[Any]:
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
