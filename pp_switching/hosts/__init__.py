"""Everything that knows a host. Each host is imported only when one of its networks arrives.

A host's package offers ``read(net, options)``, ``apply(net, result)``, ``copy_network(net)``,
``mark_failed(net)``, ``previous_topology(net)`` and ``as_host_error(error)``. Three of its modules are
imported by name when needed: ``power_flow`` (see `ac`), ``series`` for long runs,
and ``variants`` for studies.
"""

import importlib
from types import ModuleType
from typing import Any, Protocol

from pp_switching.core.errors import InputError
from pp_switching.core.grid import Dispatch, Grid, Solution, Units
from pp_switching.core.result import Result

_NETWORK_CLASSES = {("pandapower", "pandapowerNet"), ("pypsa", "Network")}


class Adapter(Protocol):
    """One network, read. Until `write`, the user's network is as it was."""

    grid: Grid
    dispatch: Dispatch
    enforces_angle_range: bool  # whether the host's own optimisation keeps `Grid.angle_range`

    def add_user_constraints(self) -> None:
        """Call `extra_functionality`, once the model has its switching variables."""

    def units(self, solution: Solution) -> Units: ...

    def write(self, solution: Solution, result: Result) -> None:
        """Put the result tables on the user's network: all of them, or none."""


def host_of(net: Any) -> ModuleType:
    """The adapter package for this network."""
    for kind in type(net).__mro__:
        package = kind.__module__.partition(".")[0]
        if (package, kind.__name__) in _NETWORK_CLASSES:
            return importlib.import_module(f"{__name__}.{package}")
    raise InputError(
        f"Expected a pandapower net or a PyPSA Network, not {type(net).__name__}. "
        "Load a file with read_network(path) first."
    )
