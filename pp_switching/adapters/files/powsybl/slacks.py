"""One slack for each island that has a source of power."""

import copy
from pathlib import Path
from typing import Any

import numpy as np
import pandapower as pp
import pandas as pd

from pp_switching.adapters.files.powsybl.buses import Buses
from pp_switching.adapters.files.powsybl.tables import Net
from pp_switching.core.grid import Flags
from pp_switching.errors import warn
from pp_switching.runtime.quiet import quietly

_MOST_LOSSES = 0.05  # of the load
_TRIED_SLACKS = 3
_BALANCED_MW = 1.0  # what pypowsybl leaves with the slack before it distributes the rest
_IDLE_MW, _PLAUSIBLE_MW = 1e-4, 1e4
_USUAL_DROOP = 4.0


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
    marked = _marked_buses(net, network, buses, sources, references)
    marked = marked[marked["bus_id"].isin(nodes.index)]
    first_marked = marked.groupby(marked["bus_id"].map(island).to_numpy()).first()
    infeed = pd.concat([sources[["bus_id", "bus", "p"]], consumers.assign(p=-consumers["p"])])
    infeed = infeed.assign(island=infeed["bus_id"].map(island)).dropna(subset="island")
    ranked = sources.assign(row=np.arange(len(sources)), island=sources["bus_id"].map(island))
    ranked = ranked[ranked["is_generator"] & ranked["connected"]].assign(size=ranked["p"].abs())
    ranked = ranked.sort_values(["holds_voltage", "size", "max_p"], ascending=False, kind="stable")
    sharing = participation(network).query("slack_weight > 0").index
    shared = set(sources["bus_id"][sources.index.isin(sharing)].map(island))
    is_slack, surpluses = np.zeros(len(sources), dtype=bool), []
    for number, units in infeed.groupby("island"):
        candidates, is_marked = ranked[ranked["island"] == number], number in first_marked.index
        place = first_marked.loc[number] if is_marked else units.iloc[units["p"].fillna(0.0).argmax()]
        if is_marked:  # at the marked busbar, or else at one that is coupled to it
            candidates = candidates[candidates["bus_id"] == place["bus_id"]]
            candidates = candidates.iloc[
                np.argsort(candidates["bus"].to_numpy() != place["bus"], kind="stable")
            ]
        surplus = 0.0 if number in shared else units["p"].sum()
        if len(candidates):
            name, is_slack[candidates["row"].iloc[0]] = candidates.index[0], True
        elif is_marked or units["p"].max() > 0:
            inside = buses.terminals["bus"][buses.terminals["bus_id"] == place["bus_id"]]
            bus = place["bus"] if place["bus"] in inside.to_numpy() else inside.min()  # not beyond a boundary
            name = _add_ext_grid(net, int(bus), nodes.at[place["bus_id"], "v_mag"], 0.0 - surplus)
        else:
            continue
        surpluses.append((surplus, name, is_marked))
    _warn_of_imbalance(path, surpluses)
    return is_slack


def participation(network: Any) -> pd.DataFrame:
    """By generator and battery, its `slack_weight` and the MW into the grid within which it takes part.

    As in pypowsybl, one takes no part if it is idle or outside those limits, and none changes its sign. The
    weights are the participation factors if all have one, and otherwise the maximum power over the droop.
    """
    columns = ["target_p", "min_p", "max_p"]
    parts = [get(attributes=columns) for get in (network.get_generators, network.get_batteries)]
    rows = pd.concat(parts).join(network.get_extensions("activePowerControl"))
    power, least, most = (
        rows["target_p"],
        *(rows[f"{end}_target_p"].fillna(rows[f"{end}_p"]) for end in ("min", "max")),
    )
    takes_part = rows["participate"].ne(False) & power.between(least, most) & (rows["max_p"] <= _PLAUSIBLE_MW)
    takes_part &= (power.abs() >= _IDLE_MW) & (most - least >= _IDLE_MW)
    weight = rows["participation_factor"]
    if weight[takes_part].isna().any() or not (weight[takes_part] > 0).any():
        weight = rows["max_p"] / rows["droop"].fillna(_USUAL_DROOP) * _USUAL_DROOP
    return pd.DataFrame(
        {
            "slack_weight": weight.where(takes_part & weight.between(0, np.inf, "neither"), 0.0),
            "participates": rows["participate"].ne(False).astype(float),
            "min_target_p_mw": least.where(power < 0, least.clip(lower=0)).where(takes_part),
            "max_target_p_mw": most.where(power > 0, most.clip(upper=0)).where(takes_part),
        }
    )


def _marked_buses(
    net: Net, network: Any, buses: Buses, sources: pd.DataFrame, references: list[str]
) -> pd.DataFrame:
    """Each with its `bus_id` in pypowsybl's power flow and its `bus` here."""
    slacks = network.get_extensions("slackTerminal")[["element_id", "bus_id"]].astype(object)
    slacks = slacks.merge(buses.terminals.rename_axis("element_id").reset_index())
    priorities = network.get_extensions("referencePriorities")["priority"]
    preferred = priorities[priorities > 0].sort_values(kind="stable").index
    merged = network.get_bus_breaker_view_buses(attributes=["bus_id"])["bus_id"]
    labels = dict(zip(net.bus["origin_id"], net.bus.index, strict=True))
    rows = [
        *slacks[["bus_id", "bus"]].to_numpy().tolist(),
        *sources[["bus_id", "bus"]].reindex(preferred).to_numpy().tolist(),
        *([merged[name], labels[name]] for name in references if name in merged.index and name in labels),
    ]
    return pd.DataFrame(rows, columns=["bus_id", "bus"])


def _add_ext_grid(net: Net, bus: int, kv: float, power: float) -> str:
    """Its limits hold it at the `power` that no generator makes up, as it is no plant to redispatch.

    Nor does it hold a voltage in the power flow, as the file has no unit there.
    """
    name = f"{net.bus.at[bus, 'name']} (slack)"
    vm_pu = kv / net.bus.at[bus, "vn_kv"] if kv > 0 else 1.0
    pp.create_ext_grid(
        net, bus, vm_pu, name=name, min_p_mw=power, max_p_mw=power, slack_weight=0.0, target_q_mvar=0.0
    )
    return name


def _warn_of_imbalance(path: Path, surpluses: list[tuple[float, str, bool]]) -> None:
    large = sorted(
        (found for found in surpluses if abs(found[0]) > _BALANCED_MW), key=lambda found: -abs(found[0])
    )
    for surplus, name, is_marked in large[:1]:
        chosen = "" if is_marked else ", chosen here as the file names none,"
        others = f" The same holds in {len(large) - 1} more of its islands." if len(large) > 1 else ""
        warn(
            f"{path}: generation is {abs(surplus):,.1f} MW {'above' if surplus > 0 else 'below'} the load, "
            f"without losses, and no generator there can share that. The slack {name!r}{chosen} takes all of "
            f"it.{others} If the flows near the slack matter, balance p_mw first."
        )


def move_weak_slacks(path: Path, net: Net, network: Any) -> None:
    """Where a large imbalance cannot reach the slack, takes a well-meshed one, as pypowsybl always does."""
    signs = {"gen": 1, "sgen": 1, "load": -1, "storage": -1}
    infeed = pd.concat([sign * net[table]["p_mw"][net[table]["in_service"]] for table, sign in signs.items()])
    is_large = abs(infeed.sum()) > _MOST_LOSSES * -infeed.clip(upper=0).sum()
    if not (is_large and net.gen["slack"].any()):
        return
    node = net.gen["origin_id"].map(network.get_generators(attributes=["bus_id"])["bus_id"])
    island = node.map(network.get_buses(attributes=["synchronous_component"])["synchronous_component"])
    gens = net.gen[island == 0]  # the largest
    if not gens["slack"].any() or _converges(trial := copy.deepcopy(net)):
        return
    branches = network.get_branches(attributes=["bus1_id", "bus2_id"]).stack().value_counts()
    ranked = node[gens.index].drop_duplicates().map(branches).sort_values(ascending=False, kind="stable")
    for label in ranked.index[:_TRIED_SLACKS]:
        trial.gen.loc[gens.index, "slack"] = gens.index == label
        if _converges(trial):
            net.gen["slack"] = trial.gen["slack"]
            warn(
                f"{path} has no AC power flow with its whole imbalance at that slack, so the slack is "
                f"{gens.at[label, 'name']!r} instead. If the flows near it matter, balance p_mw first."
            )
            return


def _converges(net: Net) -> bool:
    try:
        with quietly("pandapower"):
            pp.runpp(net, numba=False, lightsim2grid=False)
    except (pp.LoadflowNotConverged, ArithmeticError, UserWarning):
        return False
    return True
