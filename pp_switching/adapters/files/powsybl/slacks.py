"""One slack for each island that has a source of power."""

import functools
from pathlib import Path
from typing import Any

import numpy as np
import pandapower as pp
import pandas as pd

from pp_switching.adapters.files.powsybl.buses import Buses
from pp_switching.adapters.files.powsybl.tables import Net
from pp_switching.core.grid import Flags
from pp_switching.errors import warn

_BALANCED_MW = 1.0  # what pypowsybl leaves with the slack before it distributes the rest


def choose_slacks(
    path: Path,
    net: Net,
    network: Any,
    buses: Buses,
    sources: pd.DataFrame,
    consumers: pd.DataFrame,
    references: list[str],
) -> Flags:
    """By source. Where the slack's bus has no generator, an ext_grid is added there.

    `references` are the ids of further buses that the file marks, which count after pypowsybl's own.
    """
    nodes = network.get_buses(attributes=["connected_component", "synchronous_component", "v_mag"])
    island = nodes["synchronous_component"]
    marked = _marked_buses(network, sources, references)
    marked = marked[marked.isin(nodes.index)]
    first_marked = marked.groupby(marked.map(island)).first()
    infeed = pd.concat([sources[["bus_id", "bus", "p"]], consumers.assign(p=-consumers["p"])])
    infeed = infeed.assign(island=infeed["bus_id"].map(island)).dropna(subset="island")
    ranked = sources.assign(row=np.arange(len(sources)), island=sources["bus_id"].map(island))
    ranked = ranked[ranked["is_generator"] & ranked["connected"]].assign(size=ranked["p"].abs())
    ranked = ranked.sort_values(["holds_voltage", "size", "max_p"], ascending=False, kind="stable")
    bus_of = functools.cache(lambda: buses.of_electrical(network))
    is_slack, surpluses = np.zeros(len(sources), dtype=bool), []
    for number, own in infeed.groupby("island"):
        candidates, node = ranked[ranked["island"] == number], first_marked.get(number)
        if node is not None:
            candidates = candidates[candidates["bus_id"] == node]
        if len(candidates):
            name, is_slack[candidates["row"].iloc[0]] = candidates.index[0], True
        elif node is not None or own["p"].max() > 0:
            node = own["bus_id"].iloc[own["p"].argmax()] if node is None else node
            name = _add_ext_grid(net, int(bus_of()[node]), nodes.at[node, "v_mag"], -own["p"].sum())
        else:
            continue
        surpluses.append((own["p"].sum(), name, number in first_marked.index))
    _warn_of_imbalance(path, surpluses)
    return is_slack


def _marked_buses(network: Any, sources: pd.DataFrame, references: list[str]) -> pd.Series:
    priorities = network.get_extensions("referencePriorities")["priority"]
    preferred = priorities[priorities > 0].sort_values(kind="stable").index
    merged = network.get_bus_breaker_view_buses(attributes=["bus_id"])["bus_id"]
    return pd.Series(
        [
            *network.get_extensions("slackTerminal")["bus_id"],
            *sources["bus_id"].reindex(preferred),
            *merged.reindex(references),
        ],
        dtype=object,
    )


def _add_ext_grid(net: Net, bus: int, kv: float, power: float) -> str:
    """Its limits hold it at the `power` that balances the island, as it is no plant to redispatch."""
    name = f"{net.bus.at[bus, 'name']} (slack)"
    vm_pu = kv / net.bus.at[bus, "vn_kv"] if kv > 0 else 1.0
    pp.create_ext_grid(net, bus, vm_pu, name=name, min_p_mw=power, max_p_mw=power)
    return name


def _warn_of_imbalance(path: Path, surpluses: list[tuple[float, str, bool]]) -> None:
    large = sorted((own for own in surpluses if abs(own[0]) > _BALANCED_MW), key=lambda own: -abs(own[0]))
    for surplus, name, is_marked in large[:1]:
        chosen = "" if is_marked else ", chosen here as the file names none,"
        others = f" The same holds in {len(large) - 1} more of its islands." if len(large) > 1 else ""
        warn(
            f"{path}: generation is {abs(surplus):,.1f} MW {'above' if surplus > 0 else 'below'} the load, "
            f"without losses. In DC the slack {name!r}{chosen} takes all of that, where pypowsybl by default "
            f"shares it among the generators.{others} If the flows near the slack matter, balance p_mw first."
        )
