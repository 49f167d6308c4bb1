"""What a run returns."""

import html
import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np
import pandas as pd
import xarray as xr

from pp_switching.core import tables
from pp_switching.core.equipment import Split
from pp_switching.core.grid import Element, element_id
from pp_switching.core.limits import others_id
from pp_switching.core.objective import Objective, PowerFlow
from pp_switching.errors import InputError

FORMAT_VERSION = 1
"""Version of the result tables that are written on a network."""
SUMMARY_FIGURES = (
    "cost",
    "base_cost",
    "savings",
    "bound",
    "gap",
    "switching_cost",
    "overload",
    "base_overload",
)
"""The attributes of a `Result` in the summary that is written on a network."""
REDISPATCH = ("redispatch_up", "redispatch_down")
"""The variables of `Result.data` that ``objective="redispatch"`` adds to the result tables."""

_LISTED = 12


@dataclass(frozen=True, eq=False, repr=False)
class Result:
    """A topology with its dispatch, its prices, and how far it can be from the best.

    Attributes:
        status: ``"optimal"`` when proven within ``mip_gap``, else ``"feasible"``.
        cost: The objective, weighted over the snapshots, with the price of overload but without charges for
            switching. In MW for ``objective="overload"``.
        base_cost: The same with no switching; NaN where that is infeasible.
        bound: No allowed topology has ``cost + switching_cost`` below this. NaN in AC if none is known.
        switching_cost: The total charge for the actions taken.
        opened: Branches taken out, in at least one snapshot.
        closed: Branches of ``closable`` put in, in at least one snapshot.
        settlement: Who pays and who is paid, in total.
        stats: The incumbent's history, the model's size and the solver's effort.
        data: Everything per snapshot, bus, branch and unit.
    """

    status: Literal["optimal", "feasible"]
    cost: float
    base_cost: float
    bound: float
    switching_cost: float
    opened: list[Element]
    closed: list[Element]
    settlement: pd.Series
    data: xr.Dataset
    stats: dict[str, Any] = field(default_factory=dict)

    @property
    def savings(self) -> float:
        """The fall in cost, as a fraction of the unswitched cost."""
        return _fraction(self.base_cost - self.cost, self.base_cost)

    @property
    def gap(self) -> float:
        """The most that a better topology could still save, as a fraction of the objective."""
        objective = self.cost + self.switching_cost
        gap = _fraction(max(objective - self.bound, 0.0), objective)
        return math.inf if math.isnan(gap) else gap

    @property
    def objective(self) -> Objective:
        """What `cost` measures: ``"cost"``, ``"redispatch"`` or ``"overload"``."""
        return Objective(self.stats.get("options", {}).get("objective", "cost"))

    @property
    def power_flow(self) -> PowerFlow:
        """The model that the costs, limits and prices come from: ``"dc"`` or ``"ac"``."""
        return PowerFlow(self.stats.get("options", {}).get("power_flow", "dc"))

    @property
    def overload(self) -> float:
        """Each branch's worst excess over its ratings in MW, summed, and weighted over the snapshots."""
        return self._total("overload", self.cost)

    @property
    def base_overload(self) -> float:
        """The same with no switching."""
        return self._total("base_overload", self.base_cost)

    def _total(self, name: str, cost: float) -> float:
        if name not in self.data:  # limits are hard
            return math.nan if math.isnan(cost) else 0.0
        return float(self.data["weight"].to_numpy() @ self.data[name].to_numpy().sum(axis=1))

    @property
    def overloads(self) -> pd.DataFrame:
        """The branches overloaded `before` or `after` switching, by those MW, the worst first.

        With each its `snapshot`, and after switching its worst `contingency` (None for normal operation), the
        `flow` then and the `limit` that applies.
        """
        return tables.overloads_table(self.data, self.stats)

    @property
    def splits(self) -> list[Split]:
        """The split stations, each with its `bus` and the elements `moved` to its new busbar."""
        return [Split(**split) for split in self.stats.get("splits", ())]

    @property
    def taps(self) -> dict[Element, Any]:
        """By transformer in `shiftable`, its tap position.

        In PyPSA that is its phase shift in degrees, as a Series where there are several snapshots.
        """
        return {
            tuple(element): values[0]
            if len(values) == 1
            else pd.Series(values, self.data.indexes["snapshot"])
            for element, _, values in self.stats.get("taps", ())
        }

    @property
    def actions(self) -> pd.DataFrame:
        """A row for each `action`: its `element`, `name` and buses, `snapshots` and `description`."""
        return tables.actions_table(self.data, self.opened, self.closed, self.splits)

    @property
    def frontier(self) -> pd.DataFrame:
        """By number of actions from 0: the best `cost` with at most so many, `savings` and `actions`."""
        switched = [*self.opened, *self.closed, *self.splits]
        points = self.stats.get("frontier") or [[0, self.base_cost, []], [len(switched), self.cost, switched]]
        budget = min(self.stats.get("options", {}).get("max_open", 0), self.stats.get("binaries", 0))
        table = tables.frontier_table(points, int(max(budget, *(point[0] for point in points))))
        table.insert(
            1, "savings", [_fraction(self.base_cost - cost, self.base_cost) for cost in table["cost"]]
        )
        return table

    @property
    def binding_outages(self) -> pd.DataFrame:
        """The limits that bind after an outage: snapshot, outage, branch, and price per MWh."""
        data = self.data
        if "binding" not in data.dims:
            return pd.DataFrame(columns=["snapshot", "outage", "branch", "price"])
        element: dict[str, Any] = dict(zip(data["branch"].to_numpy(), tables.branches_of(data), strict=True))
        others = self.stats.get("contingencies", ())
        names = tables.contingencies_of(data, self.stats, -2 - np.arange(len(others)))
        element |= zip(map(others_id, others), names, strict=True)
        return pd.DataFrame(
            {
                "snapshot": list(data.indexes["snapshot"][data["binding_step"].to_numpy()]),
                "outage": [element[name] for name in data["binding_outage"].to_numpy()],
                "branch": [element[name] for name in data["binding_branch"].to_numpy()],
                "price": data["binding_price"].to_numpy(),
            }
        )

    @property
    def checked_outages(self) -> pd.DataFrame:
        """In AC, each `snapshot` and `outage` with its `check`.

        That is ``"checked"`` by an AC power flow, ``"diverged"`` there, or ``"screened"`` out in DC.
        """
        return tables.checked_outages_table(self.data, self.stats)

    def _summary(self, words: Callable[[Element], str] = element_id) -> list[tuple[str, str]]:
        unswitched = "infeasible" if math.isnan(self.base_cost) else f"{self.base_cost:,.2f}"
        unit = self.power_flow.rating_unit
        name = str(self.objective) if self.objective.has_prices else f"{self.objective}, {unit}"
        rows = [("status", self.status), (name, f"{self.cost:,.2f}"), ("unswitched", unswitched)]
        if not math.isnan(self.savings):
            rows.append(("savings", f"{self.savings:.2%}"))
        if "overload" in self.data and self.objective.has_prices:
            rows.append(("overload", f"{self.overload:,.2f} {unit} (unswitched {self.base_overload:,.2f})"))
        if self.switching_cost:
            rows.append(("switching cost", f"{self.switching_cost:,.2f}"))
        rows.append(
            ("bound", "none" if math.isnan(self.bound) else f"{self.bound:,.2f} (gap {self.gap:.2%})")
        )
        rows.append(("opened", _listing(self.opened, words)))
        if self.closed:
            rows.append(("closed", _listing(self.closed, words)))
        if self.splits:
            rows.append(("split", _listing([("bus", split.bus) for split in self.splits], words)))
        if moved := [
            (element, after) for element, before, after in self.stats.get("taps", ()) if before != after
        ]:
            shown = [words(element) + f" to {after[0]:g}" * (len(after) == 1) for element, after in moved]
            rows.append(
                (
                    "taps",
                    ", ".join(shown[:_LISTED]) + f" and {len(shown) - _LISTED} more" * (len(shown) > _LISTED),
                )
            )
        if rejected := len(self.stats.get("ac_check", {}).get("rejected", ())):
            rows.append(("AC check", f'topologies rejected: {rejected}; see stats["ac_check"]'))
        if len(checks := self.checked_outages["check"]):
            counts = {name: int((checks == name).sum()) for name in ("checked", "diverged")}
            diverged = f", {counts['diverged']} without convergence" * bool(counts["diverged"])
            rows.append(("outages", f"{counts['checked']} of {len(checks)} checked in AC{diverged}"))
        return [*rows, ("power flow", self.power_flow.description)]

    def __repr__(self) -> str:
        return "\n".join(["Switching result", *(f"  {name:<15}{text}" for name, text in self._summary())])

    def _repr_html_(self) -> str:
        names = dict(zip(self.data["branch"].to_numpy(), self.data["branch_name"].to_numpy(), strict=True))
        names |= {
            f"bus {split.bus}": self.data["bus_name"].sel(bus=split.bus).item() for split in self.splits
        }

        def words(element: Element) -> str:
            own = names.get(label := element_id(element), label)
            return label if own in (label, str(element[1])) else f"{own} [{label}]"

        rows = "".join(
            f"<tr><th>{name}</th><td>{html.escape(text)}</td></tr>" for name, text in self._summary(words)
        )
        return f"<table><caption>Switching result</caption>{rows}</table>"


def snapshot_position(snapshots: pd.Index, snapshot: Any) -> int:
    """Where the label that a user gave is among a result's snapshots."""
    try:
        position = snapshots.get_indexer([snapshot])[0]
    except (TypeError, ValueError, AssertionError):
        position = -1
    if position < 0:
        raise InputError(f"The result has no snapshot {snapshot!r}. Its first is {snapshots[0]!r}.")
    return int(position)


def _fraction(part: float, whole: float) -> float:
    if abs(part) <= 1e-9:
        return 0.0
    return part / abs(whole) if abs(whole) > 1e-9 else math.nan


def _listing(branches: list[Element], words: Callable[[Element], str]) -> str:
    shown = ", ".join(map(words, branches[:_LISTED])) or "none"
    return shown + (f" and {len(branches) - _LISTED} more" if len(branches) > _LISTED else "")
