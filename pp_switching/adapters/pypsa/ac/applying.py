"""What `apply` adds for an AC result: the voltages and reactive power with which `n.pf()` repeats it."""

import numpy as np
import pandas as pd
from pypsa import Network

from pp_switching.adapters.pypsa.ac.tables import reactive_power
from pp_switching.adapters.pypsa.axes import Axes
from pp_switching.adapters.pypsa.busbars import set_busbars
from pp_switching.adapters.pypsa.changes import Changes, stage_series
from pp_switching.adapters.pypsa.decisions import Decisions
from pp_switching.adapters.pypsa.network import BRANCHES, REACTIVE, copy_network, listing
from pp_switching.adapters.pypsa.passive import islands, slack_buses
from pp_switching.core.grid import Flags, Floats, Ints
from pp_switching.result import Result

_UNCHANGED = 1e-9
_NEGLIGIBLE_MVA = 1e-6


def stage_ac_set_points(changes: Changes, result: Result, rows: Flags) -> list[str]:
    """After the busbars are staged. Returns where `n.pf()` will differ all the same."""
    net = copy_network(changes.net)
    busbars = set_busbars(net, result, result.splits)
    net.calculate_dependent_values()
    decisions = Decisions(net, result)
    axes = decisions.axes
    for component in BRANCHES:
        closed = decisions.or_zero(component, "status") * decisions.or_zero(component, "built")
        net.c[component].static["active"] = axes.column(component, closed[rows][0] > 0)
    island, voltage = islands(axes), at_buses(axes, result, "voltage", busbars)

    def stage(component: str, attribute: str, values: Floats, chosen: Flags) -> None:
        is_new = chosen & rows[:, None] & ~(np.abs(values - axes.series(component, attribute)) <= _UNCHANGED)
        if is_new.any():
            stage_series(changes, axes, component, attribute, np.where(is_new, values, np.nan))

    # An optimum holds whichever generators are PV later. For "overload" the set-points are input.
    is_set = _is_held(axes, island) | (not result.objective.fixed_dispatch)
    stage("Bus", "v_mag_pu_set", voltage, is_set)
    for component in REACTIVE:
        if component != "Load":
            is_solved = decisions.positions(component, "unit") >= 0
            stage(component, "q_set", reactive_power(decisions, component), is_solved)
    return [*_changed_demand(decisions, voltage, rows), *_misread(axes, island)]


def at_buses(axes: Axes, result: Result, variable: str, busbars: list[str]) -> Floats:
    """(S, B) a variable of the result, on a network whose splits have these `busbars`."""
    data = result.data
    names = pd.Index([*data.indexes["bus"], *busbars])
    values = [data[variable].to_numpy()]
    if busbars:
        values.append(data[f"busbar_{variable}"].sel(busbar=[s.bus for s in result.splits]).to_numpy())
    return np.hstack(values)[:, names.get_indexer(axes.names("Bus"))]


def without_generator(axes: Axes, island: Ints) -> list[str]:
    """The first bus of each island for which `n.pf()` finds no slack, and fails."""
    buses, first = axes.names("Bus"), np.unique(island, return_index=True)[1]
    return list(buses[np.delete(first, island[buses.get_indexer(axes.static("Generator", "bus"))])])


def make_solvable(net: Network) -> None:
    """Take from a private copy what makes `n.pf()` fail, or count a shunt that is out of service."""
    axes, shunts = Axes(net, net.snapshots), net.c["ShuntImpedance"].static
    shunts.loc[~shunts["active"].astype(bool), ["g", "b"]] = 0.0
    if buses := without_generator(axes, islands(axes)):
        net.add("Generator", [f"pp_switching slack at {bus}" for bus in buses], bus=buses, p_set=0.0)


def _is_held(axes: Axes, island: Ints) -> Flags:
    """(B,) where `n.pf()` reads `v_mag_pu_set`. It does not ask whether a generator is active."""
    holds = np.isin(axes.by_scenario("Generator", "control")[0], ["PV", "Slack"])
    is_held = axes.names("Bus").isin(axes.static("Generator", "bus")[holds])
    is_held[list(slack_buses(axes, island))] = True
    return is_held


def _changed_demand(decisions: Decisions, voltage: Floats, rows: Flags) -> list[str]:
    axes, shunt = decisions.axes, "ShuntImpedance"
    buses, load_bus = axes.names("Bus"), axes.static("Load", "bus")
    wired = [axes.static(component, end) for component in BRANCHES for end in ("bus0", "bus1")]
    is_electric = np.isin(load_bus, np.concatenate([buses[axes.static("Bus", "carrier") == "AC"], *wired]))
    load = axes.series("Load", "p_set") + 1j * np.where(is_electric, axes.series("Load", "q_set"), 0.0)
    square = voltage[:, buses.get_indexer(axes.static(shunt, "bus"))] ** 2
    injections = {
        "Load": load * axes.series("Load", "sign"),
        shunt: square * (1j * axes.series(shunt, "b_pu") - axes.series(shunt, "g_pu")),
    }
    notes = []
    for component, injection in injections.items():
        solved = decisions.values(component, "power") + 1j * decisions.values(component, "reactive_power")
        if (differs := (np.abs(injection - solved)[rows] > _NEGLIGIBLE_MVA).any(axis=0)).any():
            notes.append(
                f"{listing(component, axes.names(component)[differs])}: the demand has changed since the "
                "run, so the set-points no longer balance it. Run again for the new demand."
            )
    return notes


def _misread(axes: Axes, island: Ints) -> list[str]:
    notes, shunt = [], "ShuntImpedance"
    if buses := without_generator(axes, island):
        notes.append(
            f"{listing('Bus', buses)}: n.pf() fails on a sub-network that has no generator, and this is one. "
            "Add a generator with p_set=0 there before you run it."
        )
    is_alone = np.bincount(island)[island[axes.names("Bus").get_indexer(axes.static(shunt, "bus"))]] == 1
    acts = ((axes.series(shunt, "g") != 0) | (axes.series(shunt, "b") != 0)).any(axis=0)
    if (odd := acts & (axes.static(shunt, "active").astype(bool) == is_alone)).any():
        notes.append(
            f"{listing(shunt, axes.names(shunt)[odd])}: n.pf() counts an inactive shunt, and leaves out one "
            "at a bus without branches, so it will differ from the result. Remove the first kind, and make "
            "the second a load."
        )
    return notes
