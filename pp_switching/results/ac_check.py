"""The AC check: the host's power flow without and with switching, what differs, and the option `ac_check`."""

import contextlib
import html
import math
import numbers
from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from pp_switching.adapters import host_of
from pp_switching.adapters.protocol import AcFlow
from pp_switching.core.clock import Clock
from pp_switching.core.grid import Floats, Ints, element_id
from pp_switching.core.incumbents import Incumbents
from pp_switching.core.tables import WORSE_LOADING
from pp_switching.core.topology import UNSWITCHED, Topology, action_count
from pp_switching.core.totals import fraction
from pp_switching.core.values import plain
from pp_switching.errors import InputError, NoSolutionError, logger, warn
from pp_switching.opf.optimum import Optimum
from pp_switching.result import Result
from pp_switching.results.assembly import Priced
from pp_switching.results.model import Model
from pp_switching.results.pricing import Pricer
from pp_switching.solve.fallback import Fallback, Passed, Rejection

SIDES = ["unswitched", "switched"]
ADDED = ("new", "worse")
LOADING_NOISE = 1e-3  # percentage points
_ORDER = {"new": 0, "worse": 1, "existing": 2, "resolved": 3, "diverged": -1}


def changes(before: Floats, after: Floats, tolerance: float, worse: float) -> np.ndarray:
    """From how far values are beyond their limits: a label for each, and "" where neither is a violation."""
    was, now = before > tolerance, after > tolerance
    conditions = [now & ~was, now & (after > before + worse), now, was]
    return np.select(conditions, list(_ORDER)[: len(conditions)], "")


def gravest_first(violations: pd.DataFrame, excess: Floats) -> pd.DataFrame:
    order = np.lexsort((-excess, violations["change"].map(_ORDER).to_numpy(dtype=int)))
    return violations.iloc[order].reset_index(drop=True)


def tally(violations: pd.DataFrame) -> str:
    counts = violations["change"].value_counts()
    return ", ".join(f"{counts[change]} {change}" for change in _ORDER if change in counts) or "none"


class Printed(ABC):
    """Prints as a headline, some lines of text and a table, in a terminal and in a notebook."""

    @abstractmethod
    def _parts(self) -> tuple[list[str], pd.DataFrame]: ...

    def __repr__(self) -> str:
        lines, table = self._parts()
        text = "\n  ".join(lines)
        return text if table.empty else f"{text}\n{table.to_string()}"

    def _repr_html_(self) -> str:
        lines, table = self._parts()
        return f"<p>{'<br>'.join(map(html.escape, lines))}</p>{'' if table.empty else table.to_html()}"


def sideways(summary: pd.DataFrame) -> pd.DataFrame:
    """A summary with a row for each figure, as text."""
    return summary.astype(object).map(lambda value: f"{value:,.3f}" if isinstance(value, float) else value).T


_VOLTAGE_NOISE = 1e-6  # per unit
WORSE_VOLTAGE = 0.002  # per unit
_REASONS = 5


@dataclass(frozen=True, eq=False, repr=False)
class AcCheck(Printed):
    """A result in the AC power flow, beside the unswitched grid.

    Attributes:
        savings: The result's savings, as a fraction. Those of a DC result ignore losses.
        summary: A row each for ``"unswitched"`` and ``"switched"``: `converged`, the counts `overloads`
            and `voltage_violations`, `max_loading` (percent), `min_voltage` and `max_voltage` (per unit),
            `losses` (MWh), `loss_cost`, `cost` and their sum `total_cost`. With `reoptimize`, also the
            `ac_cost` of the AC OPF, which is NaN where Ipopt finds no solution. With `overload_cost`, the
            `penalty` stands apart, and only `ac_cost` includes it. A branch's loss costs the mean of the
            LMPs at its ends. A side with a penalty has no `loss_cost`, as its LMPs hold that penalty.
        violations: `snapshot`, `kind`, `element`, its `limit`, its value `unswitched` and `switched`, and
            the `change`: ``"new"``, ``"worse"``, ``"existing"`` or ``"resolved"``.
        diverged: The snapshots in which the switched power flow does not converge.
    """

    savings: float
    summary: pd.DataFrame
    violations: pd.DataFrame
    diverged: list[Any]

    @property
    def converged(self) -> bool:
        """The switched power flow converges in every snapshot."""
        return not self.diverged

    @property
    def passed(self) -> bool:
        """It converges, and no violation is new or worse."""
        return self.converged and not self.violations["change"].isin(ADDED).any()

    @property
    def net_savings(self) -> float:
        """The fall in `total_cost`, as a fraction; NaN if either side has none."""
        return self._fall("total_cost")

    @property
    def ac_savings(self) -> float:
        """The fall in `ac_cost`, as a fraction; NaN without `reoptimize`, or if either side has none."""
        return self._fall("ac_cost") if "ac_cost" in self.summary else math.nan

    def _fall(self, column: str) -> float:
        before, after = self.summary[column]
        return float(fraction(before - after, before))

    @property
    def reasons(self) -> list[str]:
        """Why it has not passed, gravest first."""
        added = self.violations[self.violations["change"].isin(ADDED)]
        reasons = [] if self.converged else [f"no convergence in snapshot {_label(self.diverged[0])}"]
        for row in added.head(_REASONS).itertuples():
            layout = "{:.1f} %" if row.kind == "overload" else "{:.4f} pu"
            now, limit, was = map(layout.format, (row.switched, row.limit, row.unswitched))
            reasons.append(
                f"{row.change} {row.kind} of {element_id(row.element)} in snapshot {_label(row.snapshot)}: "
                f"{now} (limit {limit}, unswitched {'unknown' if math.isnan(row.unswitched) else was})"
            )
        return reasons + [f"and {len(added) - _REASONS} more"] * (len(added) > _REASONS)

    def _parts(self) -> tuple[list[str], pd.DataFrame]:
        lines = [f"AC check: {'passed' if self.passed else 'failed'}", *self.reasons]
        if self.converged or len(self.violations):
            lines.append(f"violations: {tally(self.violations)}")
        if self.passed and len(left := self.violations[self.violations["change"] == "existing"]):
            first = next(left.itertuples())
            value = f"{first.switched:.1f} %" if first.kind == "overload" else f"{first.switched:.4f} pu"
            lines.append(
                f"passed means none new or worse; the gravest that remains is the {first.kind} of "
                f"{element_id(first.element)}, at {value}"
            )
        if self.net_savings == self.savings != 0:
            lines.append(f"savings: {self.savings:.2%}")
        elif not math.isnan(self.net_savings):
            lines.append(f"savings: {self.savings:.2%} before losses, {self.net_savings:.2%} after")
        if "ac_cost" in self.summary:
            unsolved = " or the ".join(self.summary.index[self.summary["ac_cost"].isna()])
            found = f"no solution for the {unsolved} grid" if unsolved else f"savings {self.ac_savings:.2%}"
            scope = ", counting the penalty" * ("penalty" in self.summary)
            lines.append(f"with the dispatch optimised in AC{scope}: {found}")
        return lines, sideways(self.summary)


@dataclass(frozen=True, eq=False)
class _Side:
    result: Result
    flow: AcFlow


class AcVerifier:
    """`settings` are the keywords of `check_ac`. Without `unswitched`, each result's dispatch stands in."""

    def __init__(
        self, net: Any, settings: Mapping[str, Any], pricer: Pricer, unswitched: Result | None
    ) -> None:
        self._net, self._options, self._pricer = net, dict(settings), pricer
        self._loading = LOADING_NOISE + self._tolerance("loading_tolerance")
        self._voltage = _VOLTAGE_NOISE + self._tolerance("voltage_tolerance")
        self._before = None if unswitched is None else self._solve(unswitched)
        self.converges_unswitched = self._before is None or bool(self._before.flow.converged.all())

    def _tolerance(self, name: str) -> float:
        value = self._options.pop(name, 0.0)
        if isinstance(value, bool) or not isinstance(value, numbers.Real) or not float(value) >= 0:
            raise InputError(f"{name} must be a number of at least 0, not {value!r}.")
        return float(value)

    def _solve(self, result: Result) -> _Side:
        return _Side(result, host_of(self._net).ac_power_flow(self._net, result, self._options))

    def check(self, result: Result) -> AcCheck:
        before, after = (
            self._before or self._solve(self._pricer.without_switching(result)),
            self._solve(result),
        )
        snapshots = after.result.data.indexes["snapshot"]
        return AcCheck(
            savings=result.bill_savings if result.overload_cost else result.savings,
            summary=pd.DataFrame([self._summary(before), self._summary(after)], index=SIDES),
            violations=self._violations(before.flow, after.flow, snapshots, _counterparts(before, after)),
            diverged=list(snapshots[~after.flow.converged]),
        )

    def _violations(
        self, before: AcFlow, after: AcFlow, snapshots: pd.Index, counterparts: Ints
    ) -> pd.DataFrame:
        loading = after.branches, before.loading, after.loading, self._loading, WORSE_LOADING
        voltage = after.buses, before.voltage[:, counterparts], after.voltage, self._voltage, WORSE_VOLTAGE
        rows, gravity = [], []
        for kind, sign, limit, (elements, was, now, tolerance, worse) in (
            ("overload", 1, after.most_loading, loading),
            ("undervoltage", -1, after.voltage_range[0], voltage),
            ("overvoltage", 1, after.voltage_range[1], voltage),
        ):
            excess = sign * (now - limit)
            change = changes(sign * (was - limit), excess, tolerance, worse)
            for at in map(tuple, np.argwhere((change != "") & after.converged[:, None])):
                rows.append(
                    (snapshots[at[0]], kind, elements[at[1]], limit[at], was[at], now[at], str(change[at]))
                )
                gravity.append(excess[at] / worse)
        table = pd.DataFrame(rows, columns=["snapshot", "kind", "element", "limit", *SIDES, "change"])
        return gravest_first(table, np.array(gravity))

    def _summary(self, side: _Side) -> dict[str, Any]:
        flow, result = side.flow, side.result
        converged = bool(flow.converged.all())
        outside = np.maximum(flow.voltage_range[0] - flow.voltage, flow.voltage - flow.voltage_range[1])
        loss = result.data["weight"].to_numpy()[:, None] * np.nan_to_num(flow.loss)
        loss_cost = math.nan
        # The LMPs of a DC redispatch are prices of moving units, often below 0, and no price of energy.
        has_price = result.objective.settles_market or (
            result.objective.has_prices and result.power_flow.is_ac
        )
        # Beside a priced overload they hold its penalty, which nobody pays for a loss either.
        has_price &= result.power_flow.is_ac or not result.penalty > 0
        if converged and not math.isnan(result.cost) and has_price:
            # With PyPSA's transmission_losses, the dispatch has paid for an estimate already.
            loss_cost = float((loss * _loss_price(side)).sum() + result.settlement["loss_rent"])
            loss_cost = 0.0 if result.power_flow.is_ac else loss_cost  # it has paid for them all
        overloads = int((flow.loading - flow.most_loading > self._loading).sum())
        return {
            "converged": converged,
            "overloads": overloads if converged else math.nan,
            "voltage_violations": int((outside > self._voltage).sum()) if converged else math.nan,
            "max_loading": float(np.fmax.reduce(flow.loading, axis=None, initial=np.nan)),
            "min_voltage": float(np.fmin.reduce(flow.voltage, axis=None, initial=np.nan)),
            "max_voltage": float(np.fmax.reduce(flow.voltage, axis=None, initial=np.nan)),
            "losses": float(loss.sum()) if converged else math.nan,
            "loss_cost": loss_cost,
            "cost": result.bill if result.overload_cost else result.cost,
            "total_cost": result.bill + loss_cost,
            **({"penalty": result.penalty} if result.overload_cost else {}),
        }


class CheckedInAc:
    """The option `ac_check`: the cheapest topology that adds no violation in the host's AC power flow."""

    def __init__(self, model: Model, clock: Clock, searching: Clock) -> None:
        self._pricer, self._clock, self._searching = Pricer(model), clock, searching
        self.shifts, self.cost = self._pricer.shifts, self._pricer.cost
        self._rejected: list[dict[str, Any]] = []
        self._passed: list[list[Any]] = []  # the points of the frontier
        self._best: Priced | None = None
        self._optimum: dict[Topology, Priced] = {}
        # First, so that there is an answer whenever the run stops, and a fault in the AC data shows at once.
        self._base = base = self._pricer.priced(UNSWITCHED, clock.seconds_left / 2)
        settings = model.options.ac_check if isinstance(model.options.ac_check, Mapping) else {}
        self._verifier = AcVerifier(model.net, settings, self._pricer, base and base[1])
        is_allowed = model.problem.allows(model.problem.rules.decisions.unswitched)
        first = self._keep(UNSWITCHED, base) if base is not None and is_allowed else None
        self._converged = self._verifier.converges_unswitched
        self.fallback = Fallback(model.problem, self, first, clock, searching)

    def answer(self, optimum: Priced, found: Incumbents[Optimum]) -> Priced:
        self._pricer.model.adapter.complete(*optimum)
        self._optimum = {(topology := self._pricer.topology_of(optimum[1])): optimum}
        self.fallback.run(topology, optimum[1].cost, found)
        return self._outcome(optimum[1], self.fallback)

    def verify(self, topology: Topology) -> Passed | Rejection | None:
        priced = self._optimum.get(topology)
        with contextlib.suppress(NoSolutionError):
            priced = priced or self._pricer.priced(topology, self._clock.seconds_left / 2)
        if priced is None:
            return None
        if (check := self._verifier.check(result := priced[1])).passed:
            return self._keep(topology, priced)
        taps = [(element, after) for element, _, after in result.moved_taps]
        names = ", ".join(map(element_id, [*result.actions["element"], *(tap[0] for tap in taps)]))
        logger.info("The AC check rejects %s: %s", names, check.reasons[0])
        figures = {"opened": result.opened, "closed": result.closed, "cost": result.cost}
        figures |= {name: part for name, part in (("splits", result.splits), ("taps", taps)) if part}
        self._rejected.append(plain(figures | {"reasons": check.reasons}))
        failing = {*check.diverged, *check.violations["snapshot"][check.violations["change"].isin(ADDED)]}
        return Rejection(
            frozenset(at for at, label in enumerate(result.data.indexes["snapshot"]) if label in failing)
        )

    def _keep(self, topology: Topology, priced: Priced) -> Passed:
        self._best, self._converged, result = priced, True, priced[1]
        actions = plain([*result.opened, *result.closed, *result.splits])
        self._passed.append([action_count(topology), result.cost, actions])
        return Passed(topology, result.cost + result.switching_cost)

    def _outcome(self, found: Result, fallback: Fallback) -> Priced:
        self._rejected.sort(key=lambda rejected: rejected["cost"])
        if self._best is None:
            raise NoSolutionError(
                f"None of the {len(self._rejected)} topologies checked passes in AC, and not switching is "
                f"infeasible or not allowed. The cheapest has {self._rejected[0]['reasons'][0]}. "
                "Give ac_check a tolerance, or leave it out and look at check_ac."
            )
        if not self._converged:
            warn("The AC power flow does not converge even without switching, so nothing is switched.")
        solution, result = self._best
        objective = fallback.best.objective
        bound = min(found.bound, objective)
        gap = max(self._pricer.model.options.mip_gap * abs(objective), fallback.noise / 10)
        report = {
            "checked": len(fallback.verdicts),
            "dc_cost": float(found.cost),
            "converged": self._converged,
            "rejected": self._rejected,
        }
        run = {"seconds": self._clock.elapsed, "interrupted": self._searching.was_stopped, "ac_check": report}
        return solution, replace(
            result,
            status="optimal" if objective - bound <= gap else "feasible",
            base_cost=math.nan if self._base is None else self._base[1].cost,
            bound=bound,
            stats=found.stats | run,
            outages=found.outages,
            frontier_points=self._passed,
            options=found.options,
        )


def _counterparts(before: _Side, after: _Side) -> Ints:
    """For each bus, the unswitched one to compare with. For a new or a spare busbar, that is its station."""
    position = {label: at for at, (_, label) in enumerate(before.flow.buses)}
    counterparts = np.array([position[label] for _, label in after.flow.buses], dtype=int)
    if after.result.splits:
        node, was = (after.result.data[name].to_numpy() for name in ("node", "unsplit_node"))
        for spare in np.flatnonzero((node >= 0) & (was < 0)):
            counterparts[spare] = np.argmax((node == node[spare]) & (was >= 0))
    return counterparts


def _label(snapshot: Any) -> str:
    return " / ".join(map(str, snapshot)) if isinstance(snapshot, tuple) else str(snapshot)


def _loss_price(side: _Side) -> Floats:
    """(S, R) the mean LMP of a branch's ends. Unlike the slack's own cost, it holds wherever the slack is."""
    data = side.result.data
    lmp = data["lmp"].to_numpy()
    if added := [label for _, label in side.flow.buses[lmp.shape[1] :]]:
        lmp = np.hstack([lmp, data["busbar_lmp"].sel(busbar=added).to_numpy()])
    lmp = lmp[:, side.flow.ends]
    return np.nansum(lmp, axis=2) / np.maximum((~np.isnan(lmp)).sum(axis=2), 1)
