"""The report's tables of overloads: in percent and in each limit's own unit, before and after switching."""

import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pp_switching.core.grid import element_id
from pp_switching.core.limits import NO_OUTAGE
from pp_switching.core.objective import PowerFlow
from pp_switching.core.options import Options
from pp_switching.core.tables import OVERLOADED, branches_of, contingencies_of, overload_kinds
from pp_switching.operation.names import Names
from pp_switching.operation.security import SecurityCheck
from pp_switching.report import page, sentences, wording
from pp_switching.report.wording import figure
from pp_switching.result import Result

HARMS = ("new", "worse")
_ENDS = {"line": ("from_bus", "to_bus"), "impedance": ("from_bus", "to_bus"), "trafo": ("hv_bus", "lv_bus")}
_ENDS |= {f"trafo3w_{side}": (f"{side}_bus",) * 2 for side in ("hv", "mv", "lv")}
_SAME = 1e-6  # of a rating


def place_id(element: Any) -> str:
    """By which the map knows an element, or the first of several that are lost together."""
    table, label = element if isinstance(element[0], str) else element[0]
    return element_id(("bus" if table in ("Bus", "busbar") else table, label))


def linker(data: xr.Dataset) -> Callable[[Any], object]:
    """As `wording.element_namer`, but each name leads to the map."""
    name = wording.element_namer(data)
    return lambda one: page.link(name(one), place_id(one)) if isinstance(one, tuple | list) else name(one)


class Ratings:
    """A result holds limits in MW or MVA. The network knows which are currents, and how long they last."""

    def __init__(self, result: Result, net: Any) -> None:
        self._result, self._names, self._options = result, Names(net), result.options or Options()
        self._branches, self._permanent = branches_of(result.data), result.data["limit"].to_numpy()
        self.has_currents = self._names.are_identifiers
        tripped = result.outages.tripped if result.outages else ()
        self._circuits = {(number, lost[0]): count for number, lost, count in tripped if lost and count > 1}

    def _given(self, branch: int, column: str) -> str | None:
        table, label = self._branches[branch]
        is_of_winding = table.startswith("trafo3w_") and not column.endswith("_bus")
        return self._names.column(table, column + table[-3:] * is_of_winding).get(label)

    def _amperes(self, branch: int, power_flow: PowerFlow) -> tuple[float, str] | None:
        """``I = S / (sqrt(3) V)``: the amperes for each MVA at the end with the lower limit, and that end."""
        table = self._branches[branch][0]
        if self._names.are_identifiers:
            is_current = self._given(branch, "permanent_limit_type") == "current"
        else:
            is_current = power_flow.is_ac and table == "line" and bool(self._given(branch, "max_i_ka"))
        if not is_current or self._options.ac_limit == "power":
            return None
        buses = (int(float(self._given(branch, end) or -1)) for end in _ENDS[table])
        ends = [float(self._names.column("bus", "vn_kv")[bus]) for bus in buses]
        kv = ends[float(self._given(branch, "limit_factor_1") or 1) > 1]
        return 1e3 / (math.sqrt(3) * kv), f" at {kv:g} kV" * (ends[0] != ends[1] or table.startswith("trafo"))

    def _duration(self, step: int, branch: int, limit: float, number: int) -> str:
        permanent = self._permanent[step, branch] * (1 - 1 / self._circuits.get((number, branch), math.inf))
        if limit <= permanent * (1 + _SAME):
            return "permanent"
        factor, seconds = (
            float(self._given(branch, name) or 0) for name in ("emergency_rating", "temporary_limit_s")
        )
        if self._names.are_identifiers and seconds and math.isclose(limit, factor * permanent, rel_tol=_SAME):
            return f"for {seconds / 60:g} min" if seconds >= 60 else f"for {seconds:g} s"
        may_stay = self._options.tolerate_existing is not None or self._options.monitored is not None
        return "as allowed in this run" if may_stay else "temporary"

    def words(self, step: int, branch: int, sizes: list[float], number: int, power_flow: PowerFlow) -> str:
        """``1,204 of 1,100 A, for 20 min``, from a flow and a limit, or from the limit alone."""
        if (amperes := self._amperes(branch, power_flow)) is None:
            text = f"{' of '.join(map(figure, sizes))} {power_flow.rating_unit}"
        else:
            text = f"{' of '.join(figure(size * amperes[0], 0) for size in sizes)} A{amperes[1]}"
        return f"{text}, {self._duration(step, branch, sizes[-1], number)}"

    def of_check(self, check: SecurityCheck) -> list[str]:
        """The limit of each of its violations."""
        indexes, rows = self._result.data.indexes, check.violations
        steps = [indexes["snapshot"].get_loc(label) for label in rows["snapshot"]]
        places = indexes["branch"].get_indexer([one and element_id(one) for one in rows["branch"]])
        return [
            "n/a" if branch < 0 else self.words(step, branch, [limit], NO_OUTAGE, check.power_flow)
            for step, branch, limit in zip(steps, places, rows["limit"], strict=True)
        ]


def loadings(data: xr.Dataset, side: str = "") -> np.ndarray:
    """(S, K) percent, in each branch's worst state. The `side` is ``"base_"`` for the unswitched grid."""
    with np.errstate(divide="ignore", invalid="ignore"):
        return 100 * np.abs(data[f"{side}worst_flow"].to_numpy()) / data[f"{side}worst_limit"].to_numpy()


def by_change(data: xr.Dataset) -> dict[str, list[tuple[int, int]]]:
    """The snapshot and the branch of each overload, the highest loading first."""
    if "overload" not in data:
        return {}
    changes = overload_kinds(data) or {"after switching": data["overload"].to_numpy() > OVERLOADED}
    after, before = loadings(data), data["base_overload"].to_numpy()
    return {
        name: sorted(
            map(tuple, np.argwhere(flags)), key=lambda at: -(before if name == "cleared" else after)[at]
        )
        for name, flags in changes.items()
    }


def sections(result: Result, ratings: Ratings) -> Iterator[str]:
    data = result.data
    if not any((changes := by_change(data)).values()):
        return
    link, branches, unit = linker(data), branches_of(data), result.power_flow.rating_unit
    diverged, closed = result.outages and result.outages.diverged, data["status"].to_numpy()

    def state(side: str, at: tuple[int, int]) -> object:
        excess = data[f"{side}overload"].to_numpy()[at]
        if f"{side}worst_flow" not in data or math.isnan(excess):  # a stored result, or an infeasible grid
            return f"{figure(excess)} {unit} too much" if excess >= 0 else "not known"
        flow, limit, number = (
            data[f"{side}worst_{name}"].to_numpy()[at] for name in ("flow", "limit", "contingency")
        )
        if not flow and not (data["was_closed"].to_numpy()[at[1]] if side else closed[at]):
            return "open"
        (lost,) = contingencies_of(result.outages, np.array([number]))
        when = ["with all in"] if lost is None else ["after the outage of ", link(lost)]
        if not side and diverged and number in diverged[at[0]]:
            when.append(" (an estimate: no convergence)")
        return page.joined(
            [
                page.tag("b", f"{figure(100 * abs(flow) / limit)} %" if limit > 0 else "rated 0"),
                f", {figure(excess, 2)} {unit} too much" * bool(excess > OVERLOADED),
                page.tag("small", ratings.words(*at, [abs(flow), limit], number, result.power_flow)),
                page.tag("small", *when),
            ]
        )

    yield page.heading("Overloads before and after")
    yield page.paragraph(
        f"{sentences.overload_sentence(result)} Each side shows the state in which the branch is furthest "
        "past its limit, or nearest to it. An overload is worse if it grows by more than 1 % of the limit."
        + " In DC, a current is that of the MW at nominal voltage."
        * (ratings.has_currents and not result.power_flow.is_ac)
    )
    for name, places in changes.items():
        if places:
            columns: dict[str, list[object]] = {"branch": [link(branches[branch]) for _, branch in places]}
            if data.sizes["snapshot"] > 1:
                columns["snapshot"] = [wording.moment(data.indexes["snapshot"][step]) for step, _ in places]
            for label, side in (("before switching", "base_"), ("after switching", "")):
                columns[label] = [state(side, at) for at in places]
            yield page.heading(f"{name.capitalize()} ({len(places):,})", 3, name.split()[0])
            yield page.table(pd.DataFrame(columns), len(columns), folds=name not in HARMS)
