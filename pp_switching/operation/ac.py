"""The AC check: the host's power flow without and with switching, and what differs."""

import math
import numbers
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pp_switching.core.errors import InputError
from pp_switching.core.grid import Floats, element_id
from pp_switching.core.result import Result
from pp_switching.hosts import host_of
from pp_switching.hosts.ac import AcFlow
from pp_switching.operation import comparison
from pp_switching.operation.comparison import ADDED, SIDES, Printed
from pp_switching.operation.origin import Origin

_VOLTAGE_NOISE = 1e-6  # per unit
_WORSE_VOLTAGE = 0.002  # per unit
_REASONS = 5


@dataclass(frozen=True, eq=False, repr=False)
class AcCheck(Printed):
    """A result in the AC power flow, beside the unswitched grid.

    Attributes:
        savings: The result's savings, which ignore losses, as a fraction.
        summary: A row each for ``"unswitched"`` and ``"switched"``: `converged`, the counts `overloads`
            and `voltage_violations`, `max_loading` (percent), `min_voltage` and `max_voltage` (per unit),
            `losses` (MWh), `loss_cost`, `cost` and their sum `total_cost`.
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
        before, after = self.summary["total_cost"]
        if abs(before - after) <= 1e-9:
            return 0.0
        return (before - after) / abs(before) if before else math.nan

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
            lines.append(f"violations: {comparison.tally(self.violations)}")
        if not math.isnan(self.net_savings):
            lines.append(f"savings: {self.savings:.2%} before losses, {self.net_savings:.2%} after")
        return lines, comparison.sideways(self.summary)


def check_ac(
    net: Any,
    result: Result,
    *,
    loading_tolerance: float = 0.0,
    voltage_tolerance: float = 0.0,
    **power_flow_options: Any,
) -> AcCheck:
    """Runs the host's AC power flow on copies of the network, unswitched and switched.

    Each side has its own best dispatch under the result's options. Where the unswitched grid has none, it
    takes the result's.

    Args:
        net: The network that was solved, before or after `apply`. It stays as it is.
        result: From `run_ots` or `evaluate`.
        loading_tolerance: Percentage points by which a loading may pass its limit.
        voltage_tolerance: The same for a voltage, per unit.
        **power_flow_options: For ``pandapower.runpp`` or PyPSA's ``n.pf``, such as `enforce_q_lims`.
    """
    settings = {"loading_tolerance": loading_tolerance, "voltage_tolerance": voltage_tolerance}
    origin = Origin(net, result)
    checker = AcChecker(origin.net, settings | power_flow_options)
    return checker.compare(checker.solve(origin.unswitched()), checker.solve(result))


@dataclass(frozen=True, eq=False)
class AcState:
    result: Result
    flow: AcFlow


class AcChecker:
    """`settings` are the keywords of `check_ac`."""

    def __init__(self, net: Any, settings: Mapping[str, Any]) -> None:
        self._net, self._options = net, dict(settings)
        self._loading = comparison.LOADING_NOISE + self._tolerance("loading_tolerance")
        self._voltage = _VOLTAGE_NOISE + self._tolerance("voltage_tolerance")

    def _tolerance(self, name: str) -> float:
        value = self._options.pop(name, 0.0)
        if isinstance(value, bool) or not isinstance(value, numbers.Real) or not float(value) >= 0:
            raise InputError(f"{name} must be a number of at least 0, not {value!r}.")
        return float(value)

    def solve(self, result: Result) -> AcState:
        return AcState(result, host_of(self._net).ac_power_flow(self._net, result, self._options))

    def compare(self, before: AcState, after: AcState) -> AcCheck:
        snapshots = after.result.data.indexes["snapshot"]
        return AcCheck(
            savings=after.result.savings,
            summary=pd.DataFrame([self._summary(before), self._summary(after)], index=SIDES),
            violations=self._violations(before.flow, after.flow, snapshots),
            diverged=list(snapshots[~after.flow.converged]),
        )

    def _violations(self, before: AcFlow, after: AcFlow, snapshots: pd.Index) -> pd.DataFrame:
        loading = after.branches, before.loading, after.loading, self._loading, comparison.WORSE_LOADING
        voltage = after.buses, before.voltage, after.voltage, self._voltage, _WORSE_VOLTAGE
        rows, gravity = [], []
        for kind, sign, limit, (elements, was, now, tolerance, worse) in (
            ("overload", 1, after.most_loading, loading),
            ("undervoltage", -1, after.voltage_range[0], voltage),
            ("overvoltage", 1, after.voltage_range[1], voltage),
        ):
            excess = sign * (now - limit)
            change = comparison.changes(sign * (was - limit), excess, tolerance, worse)
            for at in map(tuple, np.argwhere((change != "") & after.converged[:, None])):
                rows.append(
                    (snapshots[at[0]], kind, elements[at[1]], limit[at], was[at], now[at], str(change[at]))
                )
                gravity.append(excess[at] / worse)
        table = pd.DataFrame(rows, columns=["snapshot", "kind", "element", "limit", *SIDES, "change"])
        return comparison.gravest_first(table, np.array(gravity))

    def _summary(self, state: AcState) -> dict[str, Any]:
        flow, result = state.flow, state.result
        converged = bool(flow.converged.all())
        outside = np.maximum(flow.voltage_range[0] - flow.voltage, flow.voltage - flow.voltage_range[1])
        loss = result.data["weight"].to_numpy()[:, None] * np.nan_to_num(flow.loss)
        loss_cost = math.nan
        if converged and not math.isnan(result.cost):
            # With PyPSA's transmission_losses, the dispatch has paid for an estimate already.
            loss_cost = float((loss * _loss_price(state)).sum() + result.settlement["loss_rent"])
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
            "cost": result.cost,
            "total_cost": result.cost + loss_cost,
        }


def _label(snapshot: Any) -> str:
    return " / ".join(map(str, snapshot)) if isinstance(snapshot, tuple) else str(snapshot)


def _loss_price(state: AcState) -> Floats:
    """(S, R) the mean LMP of a branch's ends. Unlike the slack's own cost, it holds wherever the slack is."""
    lmp = state.result.data["lmp"].to_numpy()[:, state.flow.ends]
    return np.nansum(lmp, axis=2) / np.maximum((~np.isnan(lmp)).sum(axis=2), 1)
