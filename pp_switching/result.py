"""What a run returns."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np
import pandas as pd
import xarray as xr

from pp_switching import migrations
from pp_switching.core import tables
from pp_switching.core.equipment import Split, TapSetting
from pp_switching.core.grid import Element, element_id
from pp_switching.core.limits import group_id
from pp_switching.core.objective import Objective, PowerFlow
from pp_switching.core.options import Options
from pp_switching.core.tables import CurativeAction, Outages
from pp_switching.core.totals import Totals, fraction, summary_html, summary_text
from pp_switching.core.values import plain
from pp_switching.errors import InputError, listing

FORMAT_VERSION = 1
"""Version of the result tables that are written on a network."""
SUMMARY_FIGURES: tuple[str, ...] = ("cost", "base_cost", "savings", "bound", "gap", "switching_cost")
SUMMARY_FIGURES += (
    "overload",
    "base_overload",
    "bill",
    "base_bill",
    "bill_savings",
    "penalty",
    "base_penalty",
)
"""The attributes of a `Result` in the summary that is written on a network."""
REDISPATCH = ("redispatch_up", "redispatch_down")
"""The variables of `Result.data` that ``objective="redispatch"`` adds to the result tables."""

_LISTED = 12
_PICKLED = (
    "status",
    "cost",
    "base_cost",
    "bound",
    "switching_cost",
    "opened",
    "closed",
    "settlement",
    "data",
)
# For users to read. The package reads the fields.
_ALSO_IN_STATS = ("options", "taps", "assumed", "outages", "bridges_left_out", "contingencies", "ac_outages")
_STORED = (
    *_ALSO_IN_STATS,
    "splits",
    "frontier",
    "user_constraints",
    "format_version",
    "tripped",
    "lost_load",
    "closed_switches",
    "ratings",
    "new_bridges",
    "new_faults",
    "new_fault_counts",
    "identifiers",
    "curative",
    "warnings",
)


@dataclass(frozen=True, eq=False, repr=False)
class Result(Totals):
    """A topology with its dispatch, its prices, and how far it can be from the best.

    Attributes:
        status: ``"optimal"`` when proven within ``mip_gap``, else ``"feasible"``.
        cost: The objective, weighted over the snapshots, with the `penalty` for overload but without
            charges for switching. `bill` is the part that is paid. In MW at a fixed dispatch.
        base_cost: The same with no preventive and no curative action; NaN where that is infeasible.
        bound: No allowed topology has ``cost + switching_cost`` below this. NaN in AC if none is known.
        switching_cost: The total charge for the actions taken.
        opened: Branches taken out, in at least one snapshot.
        closed: Branches of ``closable`` put in, in at least one snapshot.
        settlement: Who pays and who is paid, in total.
        data: Everything per snapshot, bus, branch and unit.
        stats: The incumbent's history, the model's size and the solver's effort.
        splits: The split stations, each with its `bus` and the elements `moved` to its new busbar.
        closed_switches: The switches between buses that putting in the branches of `closed` leaves closed.
        curative_actions: The rows of `curative`, as plain data.
        tap_settings: For each transformer in `shiftable`, where it stood and its position.
        outages: The contingencies that were respected; None without any.
        assumed: In AC, what was assumed where the network lacks limits.
        frontier_points: The number of actions, the cost and the actions of each topology behind `frontier`.
        options: Those of the run that can be stored. None if a stored result does not record them.
        ratings: In words, those that applied and for how long they may last.
        new_bridges: The branches whose outage cuts off a bus only after switching.
        new_faults: In AC, what goes wrong only after switching. Only `evaluate` returns such a topology.
        new_fault_counts: Of those, the outages that diverge and the buses that pass a voltage limit.
        identifiers: For the elements that the actions and the options name, what other hours know them by.
        has_user_constraints: Whether `extra_functionality` or `build_model` added constraints.
        warnings: What the run warned of.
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
    splits: list[Split] = field(default_factory=list)
    tap_settings: list[TapSetting] = field(default_factory=list)
    outages: Outages | None = None
    assumed: list[str] = field(default_factory=list)
    frontier_points: list[list[Any]] = field(default_factory=list)
    options: Options | None = None
    has_user_constraints: bool = False
    closed_switches: list[Element] = field(default_factory=list)
    ratings: str = ""
    new_bridges: list[Element] = field(default_factory=list)
    new_faults: list[str] = field(default_factory=list)
    curative_actions: list[CurativeAction] = field(default_factory=list)
    new_fault_counts: tuple[int, ...] = (0, 0)
    identifiers: dict[Element, Element] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)

    def __post_init__(self) -> None:
        of_run = {name: value for name, value in self.stats.items() if name not in _STORED}
        repeated = {name: value for name, value in self._record().items() if name in _ALSO_IN_STATS}
        object.__setattr__(self, "stats", of_run | repeated)

    def _record(self) -> dict[str, Any]:
        """The fields after `stats` as plain data, which is how a pickle and a study's file hold them."""
        record: dict[str, Any] = {"splits": plain(self.splits), "frontier": self.frontier_points}
        record["format_version"] = migrations.FORMAT_VERSION
        record["user_constraints"] = self.has_user_constraints
        if self.options is not None:
            record["options"] = self.options.record()
        record |= {
            "ratings": self.ratings,
            "new_bridges": plain(self.new_bridges),
            "new_faults": self.new_faults,
        }
        if self.warnings:
            record["warnings"] = self.warnings
        if self.closed_switches:
            record["closed_switches"] = plain(self.closed_switches)
        if self.new_faults:
            record["new_fault_counts"] = list(self.new_fault_counts)
        if self.identifiers:
            record["identifiers"] = plain(list(self.identifiers.items()))
        if self.curative_actions:
            record["curative"] = plain(self.curative_actions)
        if self.tap_settings:
            record["taps"] = plain(self.tap_settings)
        if self.power_flow.is_ac:
            record["assumed"] = self.assumed
        if (outages := self.outages) is not None:
            record |= {"outages": outages.count, "bridges_left_out": outages.bridges_left_out}
            record |= {"contingencies": plain(outages.listed), "lost_load": plain(outages.lost_load)}
            record["tripped"] = plain(outages.tripped)
            if outages.checked is not None:
                record["ac_outages"] = {"checked": outages.checked, "diverged": outages.diverged}
        return record

    @classmethod
    def _from_record(cls, stats: dict[str, Any], **fields: Any) -> "Result":
        """`stats` holds the `_record` too."""
        (record, fields["data"]), outages = migrations.result_record(stats, fields["data"]), None
        if "outages" in record:
            bridges = list(map(tuple, record["bridges_left_out"]))
            listed = [tuple(map(tuple, lost)) for lost in record["contingencies"]]
            outages = Outages(
                record["outages"],
                bridges,
                listed,
                list(map(tuple, record["lost_load"])),
                **record.get("ac_outages", {}),
                tripped=list(map(tuple, record.get("tripped", ()))),
            )
        return cls(
            **fields,
            stats=stats,
            splits=[Split(**split) for split in record["splits"]],
            tap_settings=[TapSetting(tuple(element), *positions) for element, *positions in record["taps"]],
            outages=outages,
            assumed=record["assumed"],
            frontier_points=record["frontier"],
            options=None if record["options"] is None else Options.from_record(record["options"]),
            ratings=record.get("ratings", ""),
            new_bridges=list(map(tuple, record.get("new_bridges", ()))),
            new_faults=record.get("new_faults", []),
            new_fault_counts=tuple(record.get("new_fault_counts", (0, 0))),
            identifiers={tuple(one): tuple(known) for one, known in record.get("identifiers", ())},
            warnings=record.get("warnings", []),
            has_user_constraints=record["user_constraints"],
            closed_switches=list(map(tuple, record.get("closed_switches", ()))),
            curative_actions=[
                row._replace(element=(row.element[0], row.element[1]))
                for row in map(CurativeAction._make, record.get("curative", ()))
            ],
        )

    def __getstate__(self) -> dict[str, Any]:
        """As plain data, so that a pickle outlives a change of the fields' types."""
        return {name: getattr(self, name) for name in _PICKLED} | {"stats": self.stats | self._record()}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(vars(self._from_record(**state)))

    @property
    def objective(self) -> Objective:
        """What `cost` measures: ``"cost"``, ``"redispatch"``, ``"overload"`` or ``"margin"``."""
        return (self.options or Options).objective

    @property
    def power_flow(self) -> PowerFlow:
        """The model that the costs, limits and prices come from: ``"dc"`` or ``"ac"``."""
        return (self.options or Options).power_flow

    @property
    def overload_cost(self) -> float | None:
        """The price of a MW of overload; None where there is no penalty."""
        return (self.options or Options).overload_cost

    @property
    def savings(self) -> float:
        """The fall in `cost`, as a fraction of `base_cost`. `bill_savings` leaves the penalty out."""
        return float(fraction(self.base_cost - self.cost, self.base_cost))

    @property
    def gap(self) -> float:
        """The most that a better topology could still save, as a fraction of the objective."""
        objective = self.cost + self.switching_cost
        gap = float(fraction(max(objective - self.bound, 0.0), objective))
        return math.inf if math.isnan(gap) else gap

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
        return tables.overloads_table(self.data, self.outages)

    @property
    def by_carrier(self) -> pd.DataFrame:
        """With ``objective="redispatch"``, the MWh that each carrier moves `up` and `down`, and their `cost`.

        `curtailment` is what PyPSA's generators with a time series of ``p_max_pu`` could have produced and do
        not, be it for the grid or in the schedule already. It is NaN for other carriers. A pandapower unit's
        carrier is in a column ``carrier`` or ``type``. A unit without one counts under its table.
        """
        figures = tables.carrier_figures(self.data)
        return tables.carrier_table({key: values.sum() for key, values in figures.items()})

    @property
    def taps(self) -> dict[Element, Any]:
        """By transformer in `shiftable`, its tap position.

        In PyPSA that is its phase shift in degrees, as a Series where there are several snapshots.
        """
        snapshots = self.data.indexes["snapshot"]
        return {
            element: after[0] if len(after) == 1 else pd.Series(after, snapshots)
            for element, _, after in self.tap_settings
        }

    @property
    def moved_taps(self) -> list[TapSetting]:
        """Those of `tap_settings` that leave where they stood."""
        return [setting for setting in self.tap_settings if setting.has_moved]

    @property
    def actions(self) -> pd.DataFrame:
        """A row for each `action`: its `element`, `name` and buses, `snapshots` and `description`."""
        return tables.actions_table(self.data, self.opened, self.closed, self.splits)

    @property
    def curative(self) -> pd.DataFrame:
        """A row for each curative action, in the order in which to take them after its `outage`.

        With its `action`, `element` and `description`; the `setting` of a split, a move or a tap; and its
        `worth`, which is how much more an hour costs without it.
        """
        return tables.curative_table(self.curative_actions, self.outages)

    @property
    def frontier(self) -> pd.DataFrame:
        """By number of actions from 0: the best `cost` with at most so many, `savings` and `actions`."""
        switched = [*self.opened, *self.closed, *self.splits]
        points = self.frontier_points or [[0, self.base_cost, []], [len(switched), self.cost, switched]]
        budget = min((self.options and self.options.max_open) or 0, self.stats.get("binaries", 0))
        table = tables.frontier_table(points, int(max(budget, *(point[0] for point in points))))
        table.insert(1, "savings", fraction(self.base_cost - table["cost"].to_numpy(), self.base_cost))
        return table

    @property
    def binding_outages(self) -> pd.DataFrame:
        """The limits that bind after an outage: snapshot, outage, branch, and price per MWh.

        With `curative`, the `stage` says whether each binds ``"before"`` or ``"after"`` the curative actions.
        """
        data = self.data
        if self.outages is None or "binding" not in data.dims:
            return pd.DataFrame(columns=["snapshot", "outage", "branch", "price"])
        element: dict[str, Any] = dict(zip(data["branch"].to_numpy(), tables.branches_of(data), strict=True))
        listed = self.outages.listed
        element |= zip(
            map(group_id, listed), tables.contingencies_of(self.outages, np.arange(len(listed))), strict=True
        )
        return pd.DataFrame(
            {
                "snapshot": list(data.indexes["snapshot"][data["binding_step"].to_numpy()]),
                "outage": [element[name] for name in data["binding_outage"].to_numpy()],
                "branch": [element[name] for name in data["binding_branch"].to_numpy()],
                "price": data["binding_price"].to_numpy(),
            }
            | ({"stage": data["binding_stage"].to_numpy()} if "binding_stage" in data else {})
        )

    @property
    def lost_load(self) -> pd.DataFrame:
        """Each `snapshot` and `outage` that cuts off or trips some `load`, with those MW, the most first."""
        return tables.lost_load_table(self.data, self.outages)

    @property
    def checked_outages(self) -> pd.DataFrame:
        """In AC, each `snapshot` and `outage` with its `check`.

        That is ``"checked"`` by an AC power flow, ``"diverged"`` there, or ``"screened"`` out in DC.
        """
        return tables.checked_outages_table(self.data, self.outages)

    def _consequences(self) -> list[tuple[str, str]]:
        """What every summary says beside the objective."""
        rows = [("overloads", changes)] if (changes := tables.overload_changes(self.data)) else []
        rows += [("ratings", self.ratings)] * bool(self.ratings)
        if self.outages is not None:
            rows.append(
                ("lost load", tables.lost_load_words(self.lost_load["outage"], self.lost_load["load"]))
            )
        if self.new_bridges or (self.ratings and self.outages is None):  # a stored result may lack both
            words = f"{len(self.new_bridges):,} more of the branches would cut off a bus if lost"
            rows.append(("new bridges", words + "; no outage was checked" * (self.outages is None)))
        return rows + [("new fault", fault) for fault in self.new_faults]

    def _summary(self, words: Callable[[Element], str] = element_id) -> list[tuple[str, str]]:
        rows = [("status", self.status), *self._cost_rows(self.power_flow.rating_unit)]
        if self.switching_cost:
            rows.append(("switching cost", f"{self.switching_cost:,.2f}"))
        rows.append(
            ("bound", "none" if math.isnan(self.bound) else f"{self.bound:,.2f} (gap {self.gap:.2%})")
        )
        rows.append(("opened", listing(map(words, self.opened), _LISTED) or "none"))
        if self.closed:
            rows.append(("closed", listing(map(words, self.closed), _LISTED)))
        if self.splits:
            rows.append(("split", listing((words(("bus", split.bus)) for split in self.splits), _LISTED)))
        if self.moved_taps:
            shown = [
                words(one) + f" to {after[0]:g}" * (len(after) == 1) for one, _, after in self.moved_taps
            ]
            rows.append(("taps", listing(shown, _LISTED)))
        if self.options and self.options.curative:
            count = len({row.outage for row in self.curative_actions})
            rows.append(
                ("curative", f"after {count} outage{'s' * (count != 1)}; see curative" if count else "none")
            )
        if rejected := len(self.stats.get("ac_check", {}).get("rejected", ())):
            rows.append(("AC check", f'topologies rejected: {rejected}; see stats["ac_check"]'))
        if len(checks := self.checked_outages["check"]):
            counts = {name: int((checks == name).sum()) for name in ("checked", "diverged")}
            diverged = f", {counts['diverged']} without convergence" * bool(counts["diverged"])
            rows.append(("outages", f"{counts['checked']} of {len(checks)} checked in AC{diverged}"))
        return [*rows, *self._consequences(), ("power flow", self.power_flow.description)]

    def __repr__(self) -> str:
        return summary_text("Switching result", self._summary())

    def _repr_html_(self) -> str:
        names = dict(zip(self.data["branch"].to_numpy(), self.data["branch_name"].to_numpy(), strict=True))
        names |= {
            f"bus {split.bus}": self.data["bus_name"].sel(bus=split.bus).item() for split in self.splits
        }

        def words(element: Element) -> str:
            name = names.get(label := element_id(element), label)
            return label if name in (label, str(element[1])) else f"{name} [{label}]"

        return summary_html("Switching result", self._summary(words))


def snapshot_position(snapshots: pd.Index, snapshot: Any) -> int:
    """Where the label that a user gave is among a result's snapshots."""
    try:
        position = snapshots.get_indexer([snapshot])[0]
    except (TypeError, ValueError, AssertionError):
        position = -1
    if position < 0:
        raise InputError(f"The result has no snapshot {snapshot!r}. Its first is {snapshots[0]!r}.")
    return int(position)
