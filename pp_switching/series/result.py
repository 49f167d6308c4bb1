"""What a long run returns."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from pp_switching import migrations
from pp_switching.core.equipment import Split
from pp_switching.core.grid import Element, Flags, Floats
from pp_switching.core.objective import Objective, PowerFlow
from pp_switching.core.tables import CURATIVE_COLUMNS, carrier_table
from pp_switching.core.totals import Totals, fraction, split_cost, summary_html, summary_text
from pp_switching.errors import InputError, listing
from pp_switching.series.record import (
    ALWAYS_KEPT,
    FIGURES,
    FURTHER_FIGURES,
    NEW_FAULTS,
    OF_THE_HOST,
    OVERLOAD_COUNTS,
    SPLIT_COLUMNS,
    Record,
    curative_table,
    joined,
    shifter_table,
    split_table,
    split_usage,
    tap_usage,
)
from pp_switching.series.windows import Plan

_NOT_RUN = "not run"
_LISTED = 5


@dataclass(frozen=True, eq=False, repr=False)
class SeriesResult(Totals):
    """Costs and topologies over many snapshots.

    The totals compare like with like: they cover the snapshots that were solved both with and without
    switching. `table` has the rest.

    Attributes:
        table: By snapshot: ``status``, ``window``, ``weight``; ``cost``, ``base_cost``, ``saved`` and
            ``switching_cost``, all weighted; ``savings``, the number of branches and stations ``switched``,
            the window's ``gap``, and the ``message`` of a failure. Where limits are priced also ``overload``
            and ``base_overload``, and with redispatch ``redispatch_up`` and ``redispatch_down``, weighted.
            In AC also the weighted ``losses``, ``min_voltage`` and ``max_voltage``, and with contingencies
            the counts ``outages_checked`` and ``outages_diverged``, all with switching. As in a single
            run's summary, it counts the ``new_overloads``, ``worse_overloads``, ``cleared_overloads`` and
            ``remaining_overloads``, the ``new_bridges``, and in AC the ``new_divergences`` and
            ``new_voltage_violations``; ``lost_load`` is the most MW that an outage loses. With `hold`, a
            snapshot is ``safe`` if it is solved, and the actions bring no new or worse overload, no new
            divergence and no new voltage violation. Overloads that it had anyway may remain.
        status: By snapshot and branch: 1 closed, 0 open, NaN where unsolved or out of service.
        branches: By branch: its ``table``, ``label``, ``name``, and whether it ``was_closed``.
        frames: The variables of `Result.data` that were kept, each a table by snapshot.
        objective: What the costs measure, as in a `Result`. They are in MWh for ``"overload"``.
        split_table: A row for each snapshot and split: its bus's ``table``, ``bus`` and ``name``, the
            elements ``moved``, and the switches ``closed`` and ``opened``.
        tap_table: By snapshot and transformer of `shiftable`, its position; NaN where unsolved.
        power_flow: ``"dc"`` or ``"ac"``, as in a `Result`. In AC, overloads are in MVAh.
        curative: By snapshot, the rows of `Result.curative`.
        assumed: In AC, what was assumed where the network lacks limits.
        overload_cost: The price of a MW of overload. With it, `table` also splits ``cost`` into ``bill`` and
            ``penalty``, and ``base_cost`` likewise. NaN for a folder that does not record it.
    """

    table: pd.DataFrame
    status: pd.DataFrame
    branches: pd.DataFrame
    frames: dict[str, pd.DataFrame]
    objective: Objective = Objective.COST
    split_table: pd.DataFrame = field(default_factory=lambda: pd.DataFrame(columns=SPLIT_COLUMNS))
    tap_table: pd.DataFrame = field(default_factory=pd.DataFrame)
    _shifters: pd.DataFrame = field(default_factory=pd.DataFrame)
    power_flow: PowerFlow = PowerFlow.DC
    assumed: list[str] = field(default_factory=list)
    overload_cost: float | None = None
    curative: pd.DataFrame = field(default_factory=lambda: pd.DataFrame(columns=CURATIVE_COLUMNS))
    _base_status: pd.DataFrame = field(default_factory=pd.DataFrame)  # which older folders lack
    _carriers: pd.DataFrame = field(default_factory=pd.DataFrame)

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(vars(SeriesResult(**migrations.pickled_series(state))))

    @property
    def cost(self) -> float:
        """The cost with switching, with the `penalty` for overload but without the charges for switching."""
        return self._total("cost")

    @property
    def base_cost(self) -> float:
        """The cost without switching."""
        return self._total("base_cost")

    @property
    def switching_cost(self) -> float:
        """The charges for switching."""
        return self._total("switching_cost")

    @property
    def overload(self) -> float:
        """The overload with switching, in MWh. It is 0 where limits are hard."""
        return self._total("overload") if "overload" in self.table else 0.0 * abs(self.cost)

    @property
    def base_overload(self) -> float:
        """The overload without switching."""
        return self._total("base_overload") if "overload" in self.table else self.overload

    @property
    def saved(self) -> float:
        """`base_cost` less `cost`."""
        return self._total("saved")

    @property
    def savings(self) -> float:
        """`saved` as a fraction of `base_cost`."""
        return float(fraction(self.saved, self.base_cost))

    @property
    def complete(self) -> bool:
        """Every snapshot was tried. False for the folder of a run that has not finished."""
        return not (self.table["status"] == _NOT_RUN).any()

    @property
    def failed(self) -> pd.DataFrame:
        """The rows of `table` that are infeasible, or for which no solution was found."""
        return self.table[self.table["cost"].isna() & (self.table["status"] != _NOT_RUN)]

    @property
    def safe(self) -> bool | None:
        """With `hold`, whether every snapshot is ``safe`` in `table`. None without."""
        return bool(self.table["safe"].all()) if "safe" in self.table else None

    @property
    def by_carrier(self) -> pd.DataFrame:
        """As in a `Result`, over the solved snapshots."""
        totals = self._carriers.sum().items()
        return carrier_table({str(name).partition(" ")[::2]: total for name, total in totals})

    @cached_property
    def duration_curve(self) -> pd.Series:
        """The money saved per hour, falling, by the number of hours that save at least as much."""
        rows = self.table[self.table["saved"].notna() & (self.table["weight"] > 0)]
        weight = rows["weight"].to_numpy()
        rate = rows["saved"].to_numpy() / weight
        order = np.argsort(-rate, kind="stable")
        return pd.Series(rate[order], pd.Index(weight[order].cumsum(), name="hours"), name="saved_per_hour")

    @cached_property
    def _usage(self) -> tuple[pd.DataFrame, pd.DataFrame]:
        """The branches, stations and taps that are ever switched; and by snapshot, whether each is."""
        opened, closed = _switched(self.status, self._base_status, self.branches)
        is_solved, ids = self.table["cost"].notna().to_numpy(), self.branches.index
        # A branch that stands open in only some snapshots can have both actions.
        keys = np.append(ids, np.where(opened.any(axis=0), "closing of " + ids.astype(str), ids))
        switched = np.hstack([opened, closed])
        about = pd.concat([self.branches.assign(action=action) for action in ("open", "close")])
        about = about[["table", "label", "name", "action"]].set_axis(pd.Index(keys.tolist()))
        about["changes"] = np.diff(switched[is_solved], axis=0).sum(axis=0)
        about = about[ever := switched.any(axis=0)]
        parts = [
            (about, pd.DataFrame(switched[:, ever], self.table.index, about.index)),
            split_usage(self.split_table, self.table["cost"].notna()),
            tap_usage(self.tap_table, self._shifters),
        ]
        abouts, used = zip(*([part for part in parts if len(part[0])] or parts[:1]), strict=True)
        return pd.concat(abouts).rename_axis("branch"), pd.concat(used, axis=1)

    @cached_property
    def ranking(self) -> pd.DataFrame:
        """The branches ever switched, stations split and taps moved, the most profitable first.

        ``saved`` shares out each window's savings equally over the hours that these spend switched.
        It is not what one would save alone.
        """
        table, (about, used) = self.table, self._usage
        switched = used.to_numpy(dtype=bool)
        weight, window = table["weight"].to_numpy(), table["window"].to_numpy()
        saved = np.bincount(window, table["saved"].fillna(0.0))
        branch_hours = np.bincount(window, weight * switched.sum(axis=1))
        rate = np.divide(saved, branch_hours, out=np.zeros(len(saved)), where=branch_hours > 0)
        hours = pd.Series(weight @ switched, about.index)
        ranking = about.drop(columns="changes").assign(
            hours=hours,
            share=hours / table["weight"][table["cost"].notna()].sum(),
            changes=about["changes"],
            saved=(weight * rate[window]) @ switched,
        )
        ranking["saved_per_hour"] = ranking["saved"] / hours
        return ranking.sort_values(["saved", "hours"], ascending=False, kind="stable")

    def opened(self, snapshot: Any) -> list[Element]:
        """The branches that are opened in one snapshot, as `evaluate` takes them."""
        row = [self._solved(snapshot)]
        chosen = self.branches[_switched(self.status.iloc[row], self._base_status, self.branches)[0][0]]
        return list(zip(chosen["table"].tolist(), chosen["label"].tolist(), strict=True))

    def splits(self, snapshot: Any) -> list[Split]:
        """The splits of one snapshot, as `evaluate` takes them."""
        is_own = self.table.index.get_indexer(self.split_table.index) == self._solved(snapshot)
        rows = self.split_table.loc[is_own, ["bus", "moved", "closed", "opened"]]
        return [Split(*row) for row in rows.itertuples(index=False)]

    def taps(self, snapshot: Any) -> dict[Element, float]:
        """The tap positions of one snapshot, as `evaluate` takes them."""
        position = self._solved(snapshot)
        return {
            (row.table, row.label): value
            for row in self._shifters.itertuples()
            if not math.isnan(value := float(self.tap_table[row.Index].iloc[position]))
        }

    def _solved(self, snapshot: Any) -> int:
        """The position of a snapshot that has a topology."""
        try:
            position = self.table.index.get_loc(snapshot)
        except (KeyError, TypeError, pd.errors.InvalidIndexError):
            position = None
        if not isinstance(position, int | np.integer):
            raise InputError(
                f"The run has no snapshot {snapshot!r}. "
                f"Give one of table.index, such as {self.table.index[0]!r}."
            )
        if math.isnan((row := self.table.iloc[position])["cost"]):
            raise InputError(
                f"Snapshot {snapshot!r} has no topology, as its status is {row['status']!r}. "
                "Choose a solved one."
            )
        return int(position)

    def _total(self, column: str) -> float:
        return float(self.table[column][self.table["saved"].notna()].sum(min_count=1))

    @property
    def _overload_unit(self) -> str:
        return "MVAh" if self.power_flow.is_ac else "MWh"

    def _summary(self) -> list[tuple[str, str]]:
        table, unit = self.table, self._overload_unit
        counts = ", ".join(f"{count:,} {status}" for status, count in table["status"].value_counts().items())
        rows = [("snapshots", f"{len(table):,} ({counts})")]
        if not math.isnan(self.cost):
            rows += self._cost_rows(unit, with_amount=True)
        if self.switching_cost > 0:
            rows.append(("switching cost", f"{self.switching_cost:,.2f}"))
        if len(alone := table.get("bill", table["cost"])[table["base_cost"].isna() & table["cost"].notna()]):
            text = f"{len(alone):,} solved only with switching"
            text += f", at a cost of {alone.sum():,.2f}" * (not alone.hasnans)
            rows.append(("not in totals", text))
        shares = (f"{branch} ({share:.0%} of hours)" for branch, share in self.ranking["share"].items())
        rows.append(("switched", listing(shares, _LISTED) or "none"))
        if "losses" in table:
            rows.append(("losses", f"{table['losses'].sum():,.2f} MWh"))
            rows.append(
                ("voltages", f"{table['min_voltage'].min():.3f} to {table['max_voltage'].max():.3f} pu")
            )
        if "outages_checked" in table:
            checked, diverged = (int(table[f"outages_{name}"].sum()) for name in ("checked", "diverged"))
            text = f"{checked:,} checked in AC" + f", {diverged:,} without convergence" * bool(diverged)
            rows.append(("outages", text))
        return [*rows, *self.consequences(), ("power flow", self.power_flow.description)]

    def consequences(self) -> list[tuple[str, str]]:
        """In words, what the actions do beside lowering the cost. Each snapshot counts by itself."""
        table, rows = self.table, []

        def times(column: str) -> str:
            return f"in {int((table[column] > 0).sum()):,} of the snapshots"

        if len(known := table.reindex(columns=OVERLOAD_COUNTS).dropna()):
            text = ", ".join(
                f"{int(known[name].sum()):,} {name.partition('_')[0]}" for name in OVERLOAD_COUNTS
            )
            unknown = len(table) - len(known)
            rows.append(("overloads", text + f"; unknown in {unknown:,} of the snapshots" * bool(unknown)))
        if has_outages := "lost_load" in table:
            text = f"up to {table['lost_load'].max():,.2f} MW, {times('lost_load')}"
            rows.append(("lost load", text if table["lost_load"].any() else "no outage loses any"))
        if "new_bridges" in table and (most := table["new_bridges"].max()):
            text = f"up to {int(most):,} more of the branches would cut off a bus if lost"
            rows.append(("new bridges", f"{text}, {times('new_bridges')}"))
        for name, what in zip(NEW_FAULTS, ("outages diverge", "buses pass a voltage limit"), strict=True):
            if name in table and (count := int(table[name].sum())):
                rows.append(("new fault", f"{count:,} more of the {what}, {times(name)}"))
        if "safe" in table:
            unsafe = list(map(str, table.index[~table["safe"]]))
            text = f"not shown to be safe in {len(unsafe):,} of the snapshots: {listing(unsafe, _LISTED)}"
            text = text if unsafe else "no harm in any snapshot"
            rows.append(("held actions", text + "; no outage was checked" * (not has_outages)))
        return rows

    def __repr__(self) -> str:
        return summary_text("Switching series", self._summary())

    def _repr_html_(self) -> str:
        return summary_html("Switching series", self._summary())


def summarise(
    plan: Plan,
    snapshots: pd.Index,
    weights: Floats,
    chunks: Mapping[int, Record],
    objective: Objective,
    power_flow: PowerFlow,
    overload_cost: float | None,
) -> SeriesResult:
    records = [chunks[number] for number in sorted(chunks)]
    snapshots = snapshots.rename("snapshot") if snapshots.nlevels == 1 else snapshots
    status = joined(records, "status", snapshots).rename_axis(columns="branch")
    base_status = joined(records, "base_status", snapshots)
    about = {branch: facts for record in records for branch, facts in record.branches.items()}
    branches = pd.DataFrame(
        [about[branch] for branch in status], status.columns, ["table", "label", "name", "was_closed"]
    ).astype({"was_closed": bool})

    outcomes = np.full((plan.window_count, 2), [_NOT_RUN, ""], dtype=object)
    for number, *outcome in (window for record in records for window in record.windows):
        outcomes[number] = outcome
    window = np.arange(len(snapshots)) // plan.window
    figures = joined(records, "figures", snapshots)
    cost, base_cost, charge, gap = figures.reindex(columns=FIGURES).to_numpy().T
    splits = split_table(records, snapshots)
    taps = joined(records, "taps", snapshots).rename_axis(columns="transformer")
    split_count = np.bincount(snapshots.get_indexer(splits.index), minlength=len(snapshots))
    switched = np.hstack(_switched(status, base_status, branches)).sum(axis=1)
    columns = {
        "status": outcomes[window, 0],
        "window": window,
        "weight": weights,
        "cost": cost,
        "base_cost": base_cost,
        "saved": base_cost - cost,
        "savings": fraction(base_cost - cost, base_cost),
        "switching_cost": charge,
        "switched": np.where(np.isnan(cost), np.nan, switched + split_count),
        "gap": gap,
        **{name: figures[name].to_numpy() for name in FURTHER_FIGURES if name in figures},
    }
    for side in ("", "base_") if overload_cost and "overload" in columns else ():
        parts = split_cost(columns[f"{side}cost"], columns[f"{side}overload"], objective, overload_cost)
        columns[f"{side}bill"], columns[f"{side}penalty"] = parts
    if "safe" in columns:
        columns["safe"] = columns["safe"] == 1
    columns["message"] = outcomes[window, 1]
    kept = sorted({name for record in records for name in record.blocks} - {*ALWAYS_KEPT})
    frames = {name: joined(records, name, snapshots) for name in kept if not name.startswith(OF_THE_HOST)}
    table, shifters = pd.DataFrame(columns, snapshots), shifter_table(records, taps, snapshots)
    assumed = list(dict.fromkeys(text for record in records for text in record.assumed))
    return SeriesResult(
        table,
        status,
        branches,
        frames,
        objective,
        splits,
        taps,
        shifters,
        power_flow,
        assumed,
        overload_cost,
        curative_table(records, snapshots),
        base_status,
        joined(records, "carriers", snapshots),
    )


def _switched(status: pd.DataFrame, base_status: pd.DataFrame, branches: pd.DataFrame) -> tuple[Flags, Flags]:
    """By snapshot and branch, whether it is opened, and whether it is closed."""
    before = base_status.reindex(index=status.index, columns=status.columns).to_numpy(np.float32)
    before = np.where(np.isnan(before), branches["was_closed"].to_numpy(), before)
    return status.to_numpy() < before, status.to_numpy() > before
