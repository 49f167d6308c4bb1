"""A network over time, whichever its host."""

from collections.abc import Iterable
from typing import Any, Protocol

import pandas as pd

from pp_switching.core.grid import Floats
from pp_switching.result import Result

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
