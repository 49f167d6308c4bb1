"""The tables that `apply` changes, and how they are put back on the network."""

from collections.abc import MutableMapping
from typing import Any

import pandas as pd
from pypsa import Network

from pp_switching.adapters.journal import Tables
from pp_switching.adapters.pypsa import summary
from pp_switching.adapters.pypsa.busbars import BUSBAR_TABLES, RECORD
from pp_switching.adapters.pypsa.changes import Changes
from pp_switching.adapters.pypsa.network import CAPACITY, DEMANDS, listing, port_columns
from pp_switching.errors import InputError


def journal_holder(net: Network) -> MutableMapping[str, Any]:
    """Not the network itself, as `n.equals` fails on an attribute that only one of the two has."""
    return vars(net.optimize)


def applied_tables(net: Network) -> Tables:
    tables: Tables = {(RECORD,): pd.DataFrame({"bus": pd.Series(net.meta.get(RECORD, {}), dtype=object)})}
    for component in ("Bus", *CAPACITY, *DEMANDS):
        tables[component,] = net.c[component].static
        tables |= {(component, name): table for name, table in net.c[component].dynamic.items()}
    return tables


def restore(net: Network, tables: Tables) -> None:
    standing, changes = applied_tables(net), Changes(net)
    removed = standing["Bus",].index.difference(tables["Bus",].index).get_level_values(-1)
    for component in (*CAPACITY, *DEMANDS):
        static = tables[component,]
        if (left := static[port_columns(net, component)].isin(list(removed)).any(axis=1)).any():
            raise InputError(
                f"{listing(component, static.index[left].get_level_values(-1).unique())}: it was put at a "
                "busbar that apply added and revert removes. Move it to the first busbar."
            )
    meta = {name: value for name, value in net.meta.items() if name != RECORD}
    busbars = tables[RECORD,]["bus"].to_dict()
    changes.attribute("_meta", meta | ({RECORD: busbars} if busbars else {}))
    split = [one["bus"] for one in meta[summary.KEY].get("splits", ())] if summary.is_current(net) else []
    emptied = []
    for (component, *name), table in tables.items():
        if name and component == "Bus":  # with the results of later runs
            buses = table.columns.get_level_values(-1)
            is_stale = name[0] in BUSBAR_TABLES.values() and ~buses.isin(split)
            table = table.loc[:, ~(buses.isin(removed) | is_stale)]
        if component == RECORD or table.equals(standing.get((component, *name))):
            continue
        if not name and component == "Bus":
            changes.static(component, table)
        elif not name:
            for attribute, column in table.items():
                changes.column(component, str(attribute), column)
        elif table.empty and name[0] not in net.c[component].defaults.index:
            emptied.append((component, name[0]))
        else:
            changes.table(component, name[0], table)
    changes.commit()
    for component, attribute in emptied:
        net.c[component].dynamic.pop(attribute, None)
