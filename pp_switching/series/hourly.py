"""`Hours` as a `Timeline`. Each hour is solved by its own labels, and recorded by its identifiers."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pp_switching.adapters import host_of
from pp_switching.adapters.identifiers import Identifiers, mapped
from pp_switching.adapters.timeline import InitialConditions, step_weights
from pp_switching.core.equipment import TapSetting
from pp_switching.core.grid import Floats, element_id
from pp_switching.core.options import Options
from pp_switching.core.values import same
from pp_switching.errors import InputError
from pp_switching.operation.hours import Hours
from pp_switching.result import Result
from pp_switching.series.fingerprint import settings_digest

Section = list[tuple[Any, dict[str, Any]]]  # each network, and the options in which it differs from the first


@dataclass(frozen=True)
class HourTemplate:
    """The hours share nothing, so each starts afresh."""

    is_weighted: bool
    needs_tables = False
    state_varies = True

    def network(
        self, section: Section, start: int, stop: int, conditions: InitialConditions
    ) -> tuple[Any, dict[str, Any]]:
        return section[start]

    def usable(self, net: Any, actions: Iterable[Any]) -> list[Any]:
        return []

    def costs(self, net: Any, result: Result) -> Floats:
        return np.array([result.cost])

    def conditions_after(self, net: Any, result: Result | None, count: int) -> InitialConditions:
        return {}


class HourTimeline:
    def __init__(self, hours: Hours, options: list[Options], profiles: Any, weights: Any) -> None:
        is_weighted = host_of(hours.nets[0]).NAME == "pypsa"
        if profiles is not None:
            raise InputError("profiles does not work together with a network for each hour. Leave it out.")
        if is_weighted and weights is not None:
            raise InputError("PyPSA networks have their own snapshot_weightings. Leave weights out.")
        self._nets, self._options = hours.nets, options
        self.snapshots, self.template = hours.snapshots, HourTemplate(is_weighted)
        if is_weighted:
            self.weights = np.array(
                [net.snapshot_weightings["objective"].iloc[0] for net in hours.nets], float
            )
        else:
            self.weights = step_weights(hours.snapshots, weights)

    def section(self, start: int, stop: int) -> Section:
        first = vars(self._options[0])
        return [
            (net, {name: value for name, value in vars(options).items() if not same(value, first[name])})
            for net, options in zip(self._nets[start:stop], self._options[start:stop], strict=True)
        ]

    def inputs(self, derived: bool = False) -> dict[str, Any]:
        return {
            f"the hour {label}": (host_of(net).input_tables(net), settings_digest(net), own)
            for label, (net, own) in zip(self.snapshots, self.section(0, len(self._nets)), strict=True)
        }

    def check_windows(self, window: int | None, rolling: bool) -> None:
        if rolling or window not in (None, 1):
            raise InputError("Each hour's network is solved by itself. Leave window and rolling out.")


def by_identifiers(net: Any, result: Result) -> Result:
    """With identifiers in place of the labels, as far as a series reads it."""
    if host_of(net).NAME == "pypsa":
        return result
    of, data = Identifiers(net).of, result.data
    columns: dict[str, tuple[str, list[Any]]] = {}
    for dim in ("branch", "unit"):
        parts = (data[f"{dim}_{part}"].to_numpy().tolist() for part in ("table", "label"))
        elements = list(map(of, zip(*parts, strict=True)))
        columns[dim] = dim, list(map(element_id, elements))
        columns[f"{dim}_table"] = dim, [table for table, _ in elements]
        columns[f"{dim}_label"] = dim, [label for _, label in elements]
    for dim in {"bus", "busbar"} & set(map(str, data.dims)):
        columns[dim] = dim, [of(("bus", bus))[1] for bus in data[dim].to_numpy().tolist()]
    return replace(
        result,
        data=data.assign_coords(
            {name: (dim, np.array(values, object)) for name, (dim, values) in columns.items()}
        ),
        splits=mapped(result.splits, of),
        tap_settings=[TapSetting(of(element), *positions) for element, *positions in result.tap_settings],
        outages=result.outages and replace(result.outages, listed=mapped(result.outages.listed, of)),
        curative_actions=[
            row._replace(element=of(row.element), setting=mapped(row.setting, of))
            for row in result.curative_actions
        ],
    )
