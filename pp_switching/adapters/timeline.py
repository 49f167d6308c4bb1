"""A network over time, whichever its host."""

import re
from collections.abc import Callable, Iterable, Mapping
from typing import Any, Protocol, runtime_checkable

import numpy as np
import pandas as pd

from pp_switching.core.grid import Floats
from pp_switching.errors import InputError, warn
from pp_switching.result import Result

_MINUTES = re.compile(r"(?:\d:|\d{4}-?\d\d-?\d\d[T_ -]\d\d[-_h]?)(\d\d)")  # a file's name has no colon
InitialConditions = dict[str, Any]
"""Stored energy, commitment and last dispatch between two windows, fit for JSON."""


class Template(Protocol):
    """The network without its time series: what a worker gets once. No method changes it."""

    def network(
        self, section: Any, start: int, stop: int, conditions: InitialConditions
    ) -> tuple[Any, dict[str, Any]]:
        """A private network for these rows of a section, and the options that select them."""

    def usable(self, net: Any, actions: Iterable[Any], /) -> list[Any]:
        """Those of an earlier window's switched branches and splits that this window allows too."""

    @property
    def needs_tables(self) -> bool:
        """Whether `costs` and `conditions_after` read the result tables of the network."""

    @property
    def is_weighted(self) -> bool:
        """Whether a result's costs are weighted already, and not per hour."""

    @property
    def state_varies(self) -> bool:
        """Whether other elements may be in service from one window to the next."""

    def costs(self, net: Any, result: Result) -> Floats:
        """`result.cost`, snapshot by snapshot."""

    def conditions_after(self, net: Any, result: Result | None, count: int) -> InitialConditions:
        """The conditions after `count` snapshots; with no result, after a window that was not solved."""


class Timeline(Protocol):
    @property
    def snapshots(self) -> pd.Index: ...

    @property
    def weights(self) -> Floats:
        """(S,) hours that a snapshot stands for."""

    @property
    def template(self) -> Template: ...

    def section(self, start: int, stop: int) -> Any:
        """The time series of these snapshots: what a worker gets with a task."""

    def inputs(self, derived: bool = False) -> dict[str, Any]:
        """By name, all that the results depend on. `derived` is as in `Host.input_tables`."""

    def check_windows(self, window: int | None, rolling: bool) -> None:
        """Refuse, or warn, where such windows would cut what ties snapshots together."""


@runtime_checkable
class Writable(Protocol):
    """A timeline whose network has result tables by snapshot."""

    def result_tables(self) -> Callable[[Any], dict[str, pd.DataFrame]]:
        """What gives a solved window's tables by name. Refuses a network that they would not describe."""

    def write(self, tables: Mapping[str, pd.DataFrame], cost: float) -> None:
        """Put those of all windows on the user's network. They are NaN where a snapshot has no solution."""


def step_weights(steps: pd.Index, given: Any) -> Floats:
    if given is None:
        return np.full(len(steps), _step_hours(steps))
    try:
        values = given.reindex(steps) if isinstance(given, pd.Series) else given
        hours = np.broadcast_to(np.asarray(values, dtype=float), len(steps)).copy()
    except (TypeError, ValueError):
        hours = np.array([np.nan])
    if not (np.isfinite(hours) & (hours > 0)).all():
        raise InputError(
            "The option weights does not give every time step a length. Pass hours above 0: one number, "
            f"or one for each of the {len(steps)} time steps."
        )
    return hours


def _step_hours(steps: pd.Index) -> float:
    """An hour, unless the steps are times that lie closer together."""
    if isinstance(steps, pd.DatetimeIndex | pd.TimedeltaIndex) and len(steps) > 1:
        times = steps.sort_values()
        return min((times[1:] - times[:-1]).min() / pd.Timedelta(hours=1), 1.0)
    minutes = {found[1] for step in steps if (found := _MINUTES.search(str(step)))}
    if len(minutes) > 1 or _serial_step_hours(steps) < 0.9:
        warn("The time steps look shorter than an hour, but each counts as one. Pass weights=, such as 0.25.")
    return 1.0


def _serial_step_hours(steps: pd.Index) -> float:
    """The shortest step, if the labels are a spreadsheet's serial numbers for times of 1954 to 2119."""
    days = pd.to_numeric(pd.Series([str(step).replace(",", ".") for step in steps]), errors="coerce")
    return 24 * days.sort_values().diff().min() if days.between(20_000, 80_000).all() else np.inf


def chosen_positions(steps: pd.Index, chosen: Any) -> np.ndarray:
    labels = list(chosen) if pd.api.types.is_list_like(chosen) else [chosen]
    positions = np.full(1, -1) if isinstance(chosen, slice) else steps.get_indexer(labels)
    if not labels or (positions < 0).any() or len(set(positions)) < len(positions):
        raise InputError(
            "The option snapshots is not a list of the time steps. "
            f"List each one that you want once, by its label, such as {steps[0]!r}."
        )
    return positions
