"""What a run returns."""

import html
import math
from dataclasses import dataclass, field
from typing import Any, Literal

import pandas as pd
import xarray as xr

from pp_switching.core.errors import InputError
from pp_switching.core.grid import Element, element_id

FORMAT_VERSION = 1
"""Version of the result tables that are written on a network."""
SUMMARY_FIGURES = ("cost", "base_cost", "savings", "bound", "gap", "switching_cost")
"""The attributes of a `Result` in the summary that is written on a network."""

_LISTED = 12


@dataclass(frozen=True, eq=False, repr=False)
class Result:
    """A topology with its dispatch, its prices, and how far it can be from the best.

    Attributes:
        status: ``"optimal"`` when proven within ``mip_gap``, else ``"feasible"``.
        cost: Cost of the dispatch, weighted over the snapshots, without charges for switching.
        base_cost: The same with no switching; NaN where that is infeasible.
        bound: No allowed topology has ``cost + switching_cost`` below this.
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
    def binding_outages(self) -> pd.DataFrame:
        """The limits that bind after an outage: snapshot, outage, branch, and price per MWh."""
        data = self.data
        if "binding" not in data.dims:
            return pd.DataFrame(columns=["snapshot", "outage", "branch", "price"])
        pairs = zip(
            data["branch_table"].to_numpy().tolist(), data["branch_label"].to_numpy().tolist(), strict=True
        )
        element = dict(zip(data["branch"].to_numpy(), pairs, strict=True))
        return pd.DataFrame(
            {
                "snapshot": list(data.indexes["snapshot"][data["binding_step"].to_numpy()]),
                "outage": [element[name] for name in data["binding_outage"].to_numpy()],
                "branch": [element[name] for name in data["binding_branch"].to_numpy()],
                "price": data["binding_price"].to_numpy(),
            }
        )

    def _summary(self) -> list[tuple[str, str]]:
        unswitched = "infeasible" if math.isnan(self.base_cost) else f"{self.base_cost:,.2f}"
        rows = [("status", self.status), ("cost", f"{self.cost:,.2f}"), ("unswitched", unswitched)]
        if not math.isnan(self.savings):
            rows.append(("savings", f"{self.savings:.2%}"))
        if self.switching_cost:
            rows.append(("switching cost", f"{self.switching_cost:,.2f}"))
        rows.append(("bound", f"{self.bound:,.2f} (gap {self.gap:.2%})"))
        rows.append(("opened", _listing(self.opened)))
        if self.closed:
            rows.append(("closed", _listing(self.closed)))
        if rejected := len(self.stats.get("ac_check", {}).get("rejected", ())):
            rows.append(("AC check", f'topologies rejected: {rejected}; see stats["ac_check"]'))
        return rows

    def __repr__(self) -> str:
        return "\n".join(["Switching result", *(f"  {name:<15}{text}" for name, text in self._summary())])

    def _repr_html_(self) -> str:
        rows = "".join(
            f"<tr><th>{name}</th><td>{html.escape(text)}</td></tr>" for name, text in self._summary()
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


def _listing(branches: list[Element]) -> str:
    shown = ", ".join(element_id(branch) for branch in branches[:_LISTED]) or "none"
    return shown + (f" and {len(branches) - _LISTED} more" if len(branches) > _LISTED else "")
