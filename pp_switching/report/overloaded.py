"""The overloads before and after switching, in percent and in each limit's own unit."""

import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from pp_switching.core.grid import element_id
from pp_switching.core.tables import OVERLOADED, branches_of, contingencies_of, overload_kinds
from pp_switching.report import page, sentences, wording
from pp_switching.report.ratings import Ratings
from pp_switching.report.wording import figure
from pp_switching.result import Result

HARMS = ("new", "worse")
_UNCOMPARED = "after switching"
_SIDES = {"before": "base_", "after": ""}


class _State(NamedTuple):
    """A branch's worst state, in words. `loading` is empty where its flow is not known, or it is open."""

    excess: float
    loading: str = ""
    flow: str = ""
    outage: Any = None
    caveat: str = ""


def place_id(element: Any) -> str:
    """By which the map knows an element, or the first of several that are lost together."""
    table, label = element if isinstance(element[0], str) else element[0]
    return element_id(("bus" if table in ("Bus", "busbar") else table, label))


def linker(data: xr.Dataset) -> Callable[[Any], object]:
    """As `wording.element_namer`, but each name leads to the map."""
    name = wording.element_namer(data)
    return lambda one: page.link(name(one), place_id(one)) if isinstance(one, tuple | list) else name(one)


def loadings(data: xr.Dataset, side: str = "") -> np.ndarray:
    """(S, K) percent, in each branch's worst state. The `side` is ``"base_"`` for the unswitched grid."""
    with np.errstate(divide="ignore", invalid="ignore"):
        return 100 * np.abs(data[f"{side}worst_flow"].to_numpy()) / data[f"{side}worst_limit"].to_numpy()


def by_change(data: xr.Dataset) -> dict[str, list[tuple[int, int]]]:
    """The snapshot and the branch of each overload, the highest loading first."""
    if "overload" not in data:
        return {}
    changes = overload_kinds(data) or {_UNCOMPARED: data["overload"].to_numpy() > OVERLOADED}
    after, before = loadings(data), data["base_overload"].to_numpy()
    return {
        name: sorted(
            map(tuple, np.argwhere(flags)), key=lambda at: -(before if name == "cleared" else after)[at]
        )
        for name, flags in changes.items()
    }


def _state(result: Result, ratings: Ratings, side: str, at: tuple[int, int]) -> _State:
    data, diverged = result.data, result.outages and result.outages.diverged
    excess = data[f"{side}overload"].to_numpy()[at]
    if f"{side}worst_flow" not in data or math.isnan(excess):  # a stored result, or an infeasible grid
        return _State(excess, flow="not known")
    flow, limit, number = (
        data[f"{side}worst_{name}"].to_numpy()[at] for name in ("flow", "limit", "contingency")
    )
    if not flow and not (data["was_closed"].to_numpy()[at[1]] if side else data["status"].to_numpy()[at]):
        return _State(excess, flow="open")
    return _State(
        excess,
        f"{figure(100 * abs(flow) / limit)} %" if limit > 0 else "rated 0",
        ratings.words(*at, [abs(flow), limit], number, result.power_flow),
        contingencies_of(result.outages, np.array([number]))[0],
        " (an estimate: no convergence)" * bool(not side and diverged and number in diverged[at[0]]),
    )


def currents_sentence(result: Result, ratings: Ratings) -> str:
    """To follow another, or empty."""
    is_estimate = ratings.has_currents and not result.power_flow.is_ac
    return " In DC, a current is that of the MW at nominal voltage." * is_estimate


def text_table(result: Result, ratings: Ratings, most: int) -> tuple[pd.DataFrame, int]:
    """Two rows for each of the first `most` overloads, and how many there are. The cleared come last."""
    data, name, rows = result.data, wording.element_namer(result.data), []
    found = [(change, at) for change, places in by_change(data).items() for at in places]
    branches = branches_of(data)
    for change, at in sorted(found, key=lambda one: one[0] == "cleared")[:most]:
        titles = name(branches[at[1]]), f"  ({change})" * (change != _UNCOMPARED)
        for title, (label, side) in zip(titles, _SIDES.items(), strict=True):
            state, row = _state(result, ratings, side, at), {"branch": title}
            if data.sizes["snapshot"] > 1:
                row["snapshot"] = wording.moment(data.indexes["snapshot"][at[0]]) if side else ""
            row[""] = label
            if result.outages is not None:
                lost = "none" if state.outage is None else name(state.outage)
                row["worst outage"] = (lost + state.caveat) * bool(state.loading)
            row |= {"flow and limit": state.flow, "loading": state.loading}
            rows.append(row | {f"overload ({result.power_flow.rating_unit})": wording.money(state.excess)})
    return pd.DataFrame(rows), len(found)


def sections(result: Result, ratings: Ratings) -> Iterator[str]:
    data = result.data
    if not any((changes := by_change(data)).values()):
        return
    link, branches, unit = linker(data), branches_of(data), result.power_flow.rating_unit

    def cell(state: _State) -> object:
        excess = f"{figure(state.excess, 2)} {unit} too much" * bool(state.excess > OVERLOADED)
        if not state.loading:
            return excess or state.flow
        when = ["with all in"] if state.outage is None else ["after the outage of ", link(state.outage)]
        return page.joined(
            [
                page.tag("b", state.loading),
                excess and f", {excess}",
                page.tag("small", state.flow),
                page.tag("small", *when, state.caveat),
            ]
        )

    yield page.heading("Overloads before and after")
    yield page.paragraph(
        f"{sentences.overload_sentence(result)} Each side shows the state in which the branch is furthest "
        "past its limit, or nearest to it. An overload is worse if it grows by more than 1 % of the limit."
        + currents_sentence(result, ratings)
    )
    for name, places in changes.items():
        if places:
            columns: dict[str, list[object]] = {"branch": [link(branches[branch]) for _, branch in places]}
            if data.sizes["snapshot"] > 1:
                columns["snapshot"] = [wording.moment(data.indexes["snapshot"][step]) for step, _ in places]
            for label, side in _SIDES.items():
                columns[f"{label} switching"] = [cell(_state(result, ratings, side, at)) for at in places]
            yield page.heading(f"{name.capitalize()} ({len(places):,})", 3, name.split()[0])
            yield page.table(pd.DataFrame(columns), len(columns), folds=name not in HARMS)
