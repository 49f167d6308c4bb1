"""The tables that `apply` changes, and how they are put on the net."""

from collections.abc import MutableMapping
from typing import Any

import pandas as pd

from pp_switching.adapters.journal import Tables
from pp_switching.adapters.pandapower.inputs import Net, refuse
from pp_switching.adapters.pandapower.switches import BUS_COLUMNS

_CHANGED_TABLES = (*BUS_COLUMNS, "bus", "switch", "measurement")


def journal_holder(net: Net) -> MutableMapping[str, Any]:
    return net


def applied_tables(net: Net) -> Tables:
    return {(name,): net[name] for name in _CHANGED_TABLES if isinstance(net.get(name), pd.DataFrame)}


def set_tables(net: Net, tables: Tables) -> None:
    for (name,), table in tables.items():
        if not table.index.equals(net[name].index):
            net[name] = table
        # Column by column, so that whoever holds a table of the net sees the change.
        for column in net[name].columns.difference(table.columns, sort=False):
            del net[name][column]
        for column in table.columns.drop_duplicates(keep=False):
            if not table[column].equals(net[name].get(column)):
                net[name][column] = table[column]


def restore(net: Net, tables: Tables) -> None:
    removed = {name: net[name].index.difference(tables[name,].index) for name in ("bus", "switch")}
    restored = {name: table for (name,), table in tables.items()}
    fault = "it was put at a busbar that apply added and revert removes. Move it to the first busbar."
    for name, columns in (BUS_COLUMNS | {"switch": ("bus",)}).items():
        if len(restored.get(name, ())):
            refuse(
                restored,
                name,
                restored[name][list(columns)].isin(removed["bus"]).any(axis=1).to_numpy(),
                fault,
            )
    far = restored["switch"]["element"].isin(removed["bus"]) & (restored["switch"]["et"] == "b")
    refuse(restored, "switch", far.to_numpy(), fault)
    set_tables(net, tables)
    for name, labels in removed.items():
        if len(labels) and f"res_{name}" in net:
            net[f"res_{name}"] = net[f"res_{name}"].drop(labels, errors="ignore")
