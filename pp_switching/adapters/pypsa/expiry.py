"""Removes the tables that a run added when `n.optimize()` writes a solution, as PyPSA would leave them."""

import copy
from typing import Any

from pypsa import Network
from pypsa.optimization import OptimizationAccessor

from pp_switching.adapters.pypsa.network import BRANCHES, DEMANDS, DISPATCHED
from pp_switching.adapters.pypsa.results import OCCASIONAL
from pp_switching.adapters.pypsa.summary import mark_failed

_ADDED = {
    "Bus": (),
    **dict.fromkeys(BRANCHES, ("status", "congestion_rent", "flowgate_price", "admittance_price")),
    **dict.fromkeys(DISPATCHED, ("revenue", "cost", "rent")),
    **dict.fromkeys(DEMANDS, ("payment",)),
}


class _Optimizer(OptimizationAccessor):
    def assign_solution(self, *args: Any, **keywords: Any) -> None:
        for component, names in _ADDED.items():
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
