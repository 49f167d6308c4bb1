"""Removes the tables and columns that a run added when one of pandapower's own solvers starts.

pandapower would leave them beside its new results, and calls no hook. But its power flows replace
``net._pd2ppc_lookups`` and its OPFs write to it, so that dict notices both.
"""

import copy
import re
import weakref
from collections.abc import Mapping
from typing import Any

import pandas as pd

from pp_switching.adapters.pandapower.inputs import Net

_LOOKUPS = "_pd2ppc_lookups"
_OWN_TABLES = ("res_switching", "res_busbar")
_OWN_COLUMN = re.compile(
    r"lam_[pq]|opened|closed|in_service|tap2?_pos|(\w+_)?busbar|congestion_rent|overload_mw"
    r"|(flowgate|admittance)_price(_[hml]v)?|revenue|cost|rent|payment|redispatch_(up|down)_mw"
)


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
    return {_LOOKUPS: _Lookups(net, net.get(_LOOKUPS) or {}, _added_columns(net, tables))}


def expire_loaded_results(net: Net) -> None:
    """A file does not say who added a column, so only those with the names of ours go."""
    if "res_switching" in net:
        added = {
            name: [column for column in columns if _OWN_COLUMN.fullmatch(str(column))]
            for name, columns in _added_columns(net, net).items()
        }
        net[_LOOKUPS] = _Lookups(net, net.get(_LOOKUPS) or {}, added)


def _added_columns(net: Net, tables: Mapping[str, pd.DataFrame]) -> dict[str, list[str]]:
    return {
        name: table.columns.difference(net[f"_empty_{name}"].columns).tolist()
        for name, table in tables.items()
        if f"_empty_{name}" in net
    }
