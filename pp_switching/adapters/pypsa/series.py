"""A network as a `Timeline`: what ties its snapshots together, and how they are cut into windows."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from linopy.constants import FACTOR_DIM, TERM_DIM
from pypsa import Network

from pp_switching.adapters.pypsa import summary
from pp_switching.adapters.pypsa.axes import Axes, select_snapshots
from pp_switching.adapters.pypsa.changes import Changes
from pp_switching.adapters.pypsa.expiry import expire_results
from pp_switching.adapters.pypsa.initial_conditions import carry_over
from pp_switching.adapters.pypsa.network import (
    CAPACITY,
    COMMITTABLE,
    RAMP_LIMITS,
    copy_network,
    listing,
    output_series,
    static_table,
)
from pp_switching.adapters.pypsa.passive import snapshot_weights
from pp_switching.adapters.pypsa.results import ADDED, OCCASIONAL, stage_derived, stage_tables
from pp_switching.adapters.timeline import InitialConditions
from pp_switching.core.grid import STEP, Element, Flags, Floats
from pp_switching.core.options import Options
from pp_switching.errors import InputError, warn
from pp_switching.result import Result

_CARRIED = dict.fromkeys(COMMITTABLE, ("up_time_before", "down_time_before", "p_init")) | {
    "StorageUnit": ("state_of_charge_initial", "cyclic_state_of_charge", "cyclic_state_of_charge_per_period"),
    "Store": ("e_initial", "e_cyclic", "e_cyclic_per_period"),
}
_OWN_RESULTS = set(OCCASIONAL).union(*ADDED.values())
_WITHOUT_EFFECT = ("SubNetwork", "Shape")
_CYCLIC = {"StorageUnit": "cyclic_state_of_charge", "Store": "e_cyclic"}


@dataclass(frozen=True, eq=False)
class Section:
    weightings: pd.DataFrame
    series: dict[tuple[str, str], pd.DataFrame]  # by component and attribute

    def rows(self, positions: Any) -> "Section":
        series = {key: table.iloc[positions].copy() for key, table in self.series.items()}
        return Section(self.weightings.iloc[positions].copy(), series)


@dataclass(frozen=True, eq=False)
class NetworkTemplate:
    """Windows get a network of their own length, as a run's effort grows with that of its network."""

    net: Network
    is_weighted = needs_tables = True
    state_varies = False

    def network(
        self, section: Section, start: int, stop: int, conditions: InitialConditions
    ) -> tuple[Network, dict[str, Any]]:
        net = copy_network(self.net)
        _put(net, section.rows(slice(start, stop + 1)))
        for component, columns in conditions.items():
            for attribute, values in columns.items():
                net.c[component].static[attribute] = values
        return net, {"snapshots": net.snapshots[: stop - start]}

    def usable(self, net: Network, branches: Iterable[Element]) -> list[Element]:
        return list(branches)

    def costs(self, net: Network, result: Result) -> Floats:
        """A start-up counts where it happens. A term that has no snapshot is spread over all."""
        model, snapshots = net.model, result.data.indexes["snapshot"]
        if len(snapshots) == 1:
            return np.array([result.cost])
        size = (
            max(int(variable.labels.to_numpy().max(initial=0)) for _, variable in model.variables.items()) + 2
        )
        value, step = np.ones(size), np.full(size, -1)
        for _, variable in model.variables.items():
            labels = variable.labels
            value[labels.to_numpy()] = variable.solution.transpose(*labels.dims).to_numpy()
            if "snapshot" in labels.dims:
                positions = snapshots.get_indexer(labels.indexes["snapshot"])
                step[labels.transpose(..., "snapshot").to_numpy()] = positions
            elif labels.sizes.get(STEP) == len(snapshots):
                step[labels.transpose(..., STEP).to_numpy()] = np.arange(len(snapshots))
        value[-1], step[-1] = 1.0, -1  # label -1 stands for no variable
        objective = model.objective.expression
        factors = np.atleast_2d(
            objective.vars.transpose(FACTOR_DIM, TERM_DIM, missing_dims="ignore").to_numpy()
        )
        terms = np.nan_to_num(objective.coeffs.to_numpy() * value[factors].prod(axis=0))
        when = step[factors].max(axis=0)
        costs = np.bincount(when[when >= 0], terms[when >= 0], minlength=len(snapshots))
        return costs + (result.cost - costs.sum()) / len(snapshots)

    def conditions_after(self, net: Network, result: Result | None, count: int) -> InitialConditions:
        if result is not None:
            carry_over(net, result, snapshot=net.snapshots[count - 1])
        conditions = {
            component: {attribute: net.c[component].static[attribute].tolist() for attribute in attributes}
            for component, attributes in _CARRIED.items()
            if len(net.c[component].static)
        }
        for columns in conditions.values() if result is None else ():
            if "p_init" in columns:  # a ramp from before the gap could rule out every later window
                columns["p_init"] = [np.nan] * len(columns["p_init"])
        return conditions


class NetworkTimeline:
    def __init__(self, net: Network, snapshots: pd.Index, options: Options) -> None:
        self._axes, self._options = Axes(net, snapshots), options
        self.snapshots, self.weights = snapshots, snapshot_weights(self._axes, False)
        self._positions = net.snapshots.get_indexer(snapshots)
        series = {
            (component.name, attribute): table.reindex(net.snapshots)
            for component in net.components
            for attribute, table in component.dynamic.items()
            if not table.empty and not _is_result(net, component.name, attribute)
        }
        self._whole = Section(net.snapshot_weightings, series)
        bare = copy_network(net)
        _put(bare, Section(net.snapshot_weightings.iloc[:1].copy(), {}))
        bare.meta = {key: value for key, value in net.meta.items() if key != summary.KEY}
        self.template = NetworkTemplate(bare)

    def section(self, start: int, stop: int) -> Section:
        """With one more snapshot, whose standing loss is part of the conditions that are handed over."""
        return self._whole.rows(self._positions[start : stop + 1])

    def inputs(self, derived: bool = False) -> dict[str, Any]:
        net, rows = self._axes.net, self._positions
        inputs: dict[str, Any] = {"n.snapshot_weightings": self._whole.weightings.iloc[rows]}
        for component in net.components:
            if component.name in _WITHOUT_EFFECT or component.static.empty:
                continue
            outputs = component.defaults.index[component.defaults["status"].str.startswith("Output")]
            given = [name for name in component.static if name not in outputs and name != "v_nom"]
            given += ["v_nom"] if component.name == "Bus" else []
            static = static_table(net, component.name, derived)
            inputs[f"n.{component.list_name}"] = static[sorted(given, key=str)]
            curves = {
                name: curve for name, curve in getattr(component, "piecewise", {}).items() if curve.size
            }
            if curves:
                inputs[f"the piecewise curves of n.{component.list_name}"] = curves
        for (name, attribute), table in self._whole.series.items():
            inputs[f"n.{net.c[name].list_name}_t.{attribute}"] = table.iloc[rows]
        return inputs

    def check_windows(self, window: int | None, rolling: bool) -> None:
        if self._options.objective.fixed_dispatch:
            return  # at fixed set-points, nothing ties snapshots together
        if self._options.power_flow.is_ac and window != 1:
            check_independent(self._axes, self._options.hold_storage)
        if (window or 1) < len(self.snapshots):
            check_windows(self._axes, window, rolling, self._options.hold_storage)

    def result_tables(self) -> Callable[[Network], dict[str, pd.DataFrame]]:
        if extendable := "; ".join(_extendable(self._axes)):
            raise InputError(f"{extendable}: write_back does not write capacities. Solve it with run_ots.")
        return _result_tables

    def write(self, tables: Mapping[str, pd.DataFrame], cost: float) -> None:
        net, staged = self._axes.net, {}
        for name, table in tables.items():
            component, _, attribute = name.partition(".")
            if attribute in output_series(net, component) or attribute.startswith("mu_"):
                table = table.fillna(0.0)  # PyPSA's statistics give 0 if one snapshot is NaN
            staged[component, attribute] = table.set_axis(self.snapshots).reindex(
                columns=self._axes.keys(component)
            )
        work, changes = copy_network(self.template.net), Changes(net)
        work.calculate_dependent_values()
        for component, nominal in CAPACITY.items():
            static = work.c[component].static
            static[f"{nominal}_opt"] = static[nominal].where(static["active"], 0.0)
        stage_tables(changes, self._axes, staged)
        stage_derived(changes, work)
        if len(self._axes.names("GlobalConstraint")):  # each window had a price of its own
            changes.column("GlobalConstraint", "mu", self._axes.column("GlobalConstraint", np.array(np.nan)))
        # The model and the summary of an earlier run would pass for this one's.
        for name, value in {
            "_model": None,
            "_meta": work.meta,
            "_objective": cost,
            "_objective_constant": 0.0,
        }.items():
            changes.attribute(name, value)
        changes.commit()
        expire_results(net)


def _result_tables(net: Network) -> dict[str, pd.DataFrame]:
    return {
        f"{component.name}.{attribute}": table
        for component in net.components
        for attribute, table in component.dynamic.items()
        if not table.empty and _is_result(net, component.name, attribute)
    }


def read_timeline(net: Network, profiles: Any, weights: Any, options: Options) -> NetworkTimeline:
    if profiles is not None or weights is not None:
        raise InputError(
            "The options profiles and weights are for pandapower nets. Leave them out, "
            "and use the PyPSA network's own time series and snapshot_weightings."
        )
    if net.has_scenarios or net.has_periods:
        raise InputError(
            "run_series cannot cut a network with scenarios or investment periods into windows. "
            "Solve it whole with run_ots, or pass a network of one scenario and one period."
        )
    return NetworkTimeline(net, select_snapshots(net, options.snapshots), options)


def _is_result(net: Network, component: str, attribute: str) -> bool:
    is_ours = attribute in _OWN_RESULTS or attribute.startswith("mu_")
    return attribute in output_series(net, component) or (
        is_ours and attribute not in net.c[component].defaults.index
    )


def _put(net: Network, section: Section) -> None:
    """Replace the snapshots and all time series of a private copy."""
    net._snapshots_data = section.weightings
    snapshots = section.weightings.index
    for component in net.components:
        for attribute, table in component.dynamic.items():
            component.dynamic[attribute] = pd.DataFrame(
                index=snapshots, columns=table.columns[:0], dtype=float
            )
    for (name, attribute), table in section.series.items():
        net.c[name].dynamic[attribute] = table


def check_windows(axes: Axes, window: int | None, rolling: bool, holds_storage: bool) -> None:
    """For a run of more than one window."""
    if extendable := "; ".join(_extendable(axes)):
        raise InputError(
            f"{extendable}: each window would choose and pay for a capacity of its own. Fix the capacities, "
            "for instance with n.optimize.fix_optimal_capacities(), or solve all snapshots with run_ots."
        )
    carried, sums = "; ".join(_carried_over(axes, holds_storage)), "; ".join(_over_the_horizon(axes))
    if window is None and (carried or sums):
        raise InputError(
            f"The snapshots depend on each other through {'; '.join(filter(None, (carried, sums)))}. "
            "Pass window= and rolling=True for a rolling horizon, window= alone for windows that each start "
            "from the network's initial conditions, or solve all snapshots with run_ots. In a "
            "redispatch, hold_storage=True keeps storage at its schedule."
        )
    if carried and not rolling:
        warn(
            f"{carried}: each window starts from the network's initial conditions, not from the window "
            "before. Pass rolling=True to carry them over."
        )
    if sums:
        warn(
            f"{sums}: the limit holds in full in each window, not over the whole run. "
            "Scale the limit down to the length of one window."
        )
    for component, flag in _CYCLIC.items() if rolling and not holds_storage else ():
        for names in _named(axes, component, axes.static(component, flag).astype(bool)):
            warn(
                f"{names}: it is cyclic only in the first window, so that window chooses the level to start "
                f"from. To set that level yourself, make {flag} False."
            )


def check_independent(axes: Axes, holds_storage: bool) -> None:
    """For ``power_flow="ac"``, which solves each snapshot of each scenario by itself."""
    if axes.size > 1 and (extendable := "; ".join(_extendable(axes))):
        raise InputError(
            f'{extendable}: one capacity serves all snapshots and scenarios, and power_flow="ac" solves each '
            "by itself. Fix the capacities, for instance with n.optimize.fix_optimal_capacities()."
        )
    if len(axes.snapshots) > 1 and (
        ties := "; ".join([*_carried_over(axes, holds_storage), *_over_the_horizon(axes)])
    ):
        raise InputError(
            f'The snapshots depend on each other through {ties}, and power_flow="ac" solves each by itself. '
            "Choose one with snapshots=, or solve them in turn with run_series(window=1, rolling=True)."
        )


def _named(axes: Axes, component: str, chosen: Flags | np.bool_ | bool, reason: str = "") -> Iterator[str]:
    if (active := axes.static(component, "active").astype(bool) & chosen).any():
        yield listing(component, axes.names(component)[active]) + (f" ({reason})" if reason else "")


def _extendable(axes: Axes) -> Iterator[str]:
    for component, nominal in CAPACITY.items():
        yield from _named(axes, component, axes.static(component, f"{nominal}_extendable") > 0, "extendable")


def _carried_over(axes: Axes, holds_storage: bool) -> Iterator[str]:
    for component in () if holds_storage else _CYCLIC:
        yield from _named(axes, component, True)
    for component in COMMITTABLE:
        static = axes.net.c[component].static
        times = [axes.series(component, name) > 1 for name in ("min_up_time", "min_down_time")]
        costs = [axes.series(component, name) != 0 for name in ("start_up_cost", "shut_down_cost")]
        remembers = np.any([*times, *costs], axis=(0, 1)) & (axes.static(component, "committable") > 0)
        yield from _named(axes, component, remembers, "commitment")
        # A limit of 1 on a start-up or a shut-down is none.
        limits = [axes.series(component, name) for name in RAMP_LIMITS]
        ramps = ~np.isnan(limits[0]) | ~np.isnan(limits[1]) | (limits[2] < 1) | (limits[3] < 1)
        yield from _named(axes, component, ramps.any(axis=0), "ramp limit")
        for attribute in static.filter(regex=r"^delay\d*$"):
            yield from _named(axes, component, (axes.series(component, attribute) > 0).any(axis=0), "delay")


def _over_the_horizon(axes: Axes) -> Iterator[str]:
    if len(names := axes.names("GlobalConstraint")):
        yield listing("GlobalConstraint", names)
    sums = [axes.series("Generator", name) for name in ("e_sum_min", "e_sum_max")]
    yield from _named(axes, "Generator", np.isfinite(sums).any(axis=(0, 1)), "energy sum")
    for component in CAPACITY:
        if "maintainable" in axes.net.c[component].static:
            yield from _named(axes, component, axes.static(component, "maintainable") > 0, "maintenance")
