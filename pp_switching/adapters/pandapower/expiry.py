"""Removes the tables and columns that a run added when one of pandapower's own solvers starts.

pandapower would leave them beside its new results, and calls no hook. But its power flows replace
``net._pd2ppc_lookups`` and its OPFs write to it, so that dict notices both.
"""

import copy
import weakref
from collections.abc import Mapping
from typing import Any

import pandas as pd

from pp_switching.adapters.pandapower.inputs import Net

_LOOKUPS = "_pd2ppc_lookups"
_OWN_TABLES = ("res_switching", "res_busbar")


class _Lookups(dict[str, Any]):
    def __init__(self, net: Net, lookups: Mapping[str, Any], added: dict[str, list[str]]) -> None:
        super().__init__(lookups)
        self._net, self._added = weakref.ref(net), added

    def __setitem__(self, key: str, value: Any) -> None:
        self._expire()
        super().__setitem__(key, value)

    def __del__(self) -> None:
        if (net := self._net()) is not None and not isinstance(net.get(_LOOKUPS), _Lookups):
            self._expire()

    def __deepcopy__(self, memo: dict[int, Any]) -> dict[str, Any]:
        net, lookups = memo.get(id(self._net())), copy.deepcopy(dict(self))
        return lookups if net is None else _Lookups(net, lookups, self._added)

    def __reduce__(self) -> tuple[Any, ...]:
        return dict, (dict(self),)  # so that a pickled net opens without this package

    def _expire(self) -> None:
        if (net := self._net()) is None or not self._added:
            return
        for name in _OWN_TABLES:
            net.pop(name, None)
        for name in self._added.keys() & net.keys():
            net[name] = net[name].drop(columns=self._added[name], errors="ignore")
        self._added = {}


def expiry(net: Net, tables: Mapping[str, pd.DataFrame]) -> dict[str, Any]:
    """What to put on the net together with these result tables."""
    added = {
        name: table.columns.difference(net[f"_empty_{name}"].columns).tolist()
        for name, table in tables.items()
        if f"_empty_{name}" in net
    }
    return {_LOOKUPS: _Lookups(net, net.get(_LOOKUPS) or {}, added)}
