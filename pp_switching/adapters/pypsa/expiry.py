"""Removes the tables that a run added when `n.optimize()` writes a solution, as PyPSA would leave them.

`n.lpf()` and `n.pf()` call nothing of the network's that could notice them, and leave PyPSA's prices too.
"""

import copy
from typing import Any

from pypsa import Network
from pypsa.optimization import OptimizationAccessor

from pp_switching.adapters.pypsa.network import BRANCHES
from pp_switching.adapters.pypsa.results import ADDED, OCCASIONAL
from pp_switching.adapters.pypsa.summary import is_current, mark_failed


class _Optimizer(OptimizationAccessor):
    def assign_solution(self, *args: Any, **keywords: Any) -> None:
        for component, names in ADDED.items():
            tables = self._n.c[component]
            for name in tables.dynamic.keys() & {*names, *OCCASIONAL}:
                if name in tables.defaults.index:
                    tables.dynamic[name] = tables.dynamic[name].iloc[:, :0]
                else:
                    del tables.dynamic[name]
        mark_failed(self._n)
        super().assign_solution(*args, **keywords)
        self.__class__ = OptimizationAccessor  # from now on, a table with such a name is the user's

    def __deepcopy__(self, memo: dict[int, Any]) -> "_Optimizer":
        copied = memo[id(self)] = object.__new__(_Optimizer)
        copied.__dict__.update(copy.deepcopy(vars(self), memo))
        return copied

    def __reduce__(self) -> tuple[Any, ...]:
        # So that a pickled network opens without this package.
        return object.__new__, (OptimizationAccessor,), vars(self)


def expire_results(net: Network) -> None:
    if type(net.optimize) is OptimizationAccessor:
        net.optimize.__class__ = _Optimizer


def expire_loaded_results(net: Network) -> None:
    """A series that was written back has no summary, and shows only by its tables."""
    if is_current(net) or any("flowgate_price" in net.c[component].dynamic for component in BRANCHES):
        expire_results(net)
