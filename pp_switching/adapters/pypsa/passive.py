"""The buses, lines and transformers of a network, as a Grid."""

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from pypsa.optimization import constraints

from pp_switching.adapters.pypsa.axes import Axes
from pp_switching.adapters.pypsa.checks import refuse
from pp_switching.adapters.pypsa.network import BRANCHES, listing
from pp_switching.adapters.shifts import full_turn_warning, in_same_turn, surplus_turns
from pp_switching.core.grid import Element, Flags, Floats, Grid, Ints
from pp_switching.errors import InputError, refuse_all, warn
from pp_switching.network.graph import Graph

ENFORCES_ANGLE_RANGE = hasattr(constraints, "define_voltage_angle_constraints")

# A flag comes back from a file as a number or as text, and is blank in rows added after its column.
_FLAGS = {"true": True, "1": True, "1.0": True} | dict.fromkeys(
    ("false", "0", "0.0", "", "nan", "none", "<na>"), False
)


class Branches:
    """The K active lines and transformers, lines first."""

    def __init__(self, axes: Axes) -> None:
        self.axes = axes
        self.chosen = {c: axes.static(c, "active").astype(bool) for c in BRANCHES}
        self.elements: list[Element] = [(c, name) for c in BRANCHES for name in axes.names(c)[self.chosen[c]]]

    def gather(self, read: Callable[[str], NDArray[Any]]) -> NDArray[Any]:
        """(..., K) from a function that gives (..., n) for a component."""
        return np.concatenate([read(c)[..., self.chosen[c]] for c in BRANCHES], axis=-1)

    def spread(self, component: str, values: NDArray[Any], fill: float) -> Floats:
        """The component's (..., n) part of a (..., K) array."""
        start = 0 if component == BRANCHES[0] else self.chosen[BRANCHES[0]].sum()
        chosen = self.chosen[component]
        full = np.full((*values.shape[:-1], len(chosen)), fill, dtype=float)
        full[..., chosen] = values[..., start : start + chosen.sum()]
        return full

    def static(self, attribute: str) -> NDArray[Any]:
        return self.gather(lambda component: self.axes.static(component, attribute))

    def listing(self, chosen: Flags) -> str:
        """The (K,) chosen branches for a message; empty if there are none."""
        names = {c: self.axes.names(c)[self.spread(c, chosen, 0) > 0] for c in BRANCHES}
        return "; ".join(listing(c, names[c]) for c in BRANCHES if len(names[c]))

    def refuse(self, is_bad: Flags, problem: str) -> None:
        for component in BRANCHES:
            refuse(self.axes, component, self.spread(component, is_bad, 0) > 0, problem)


def islands(axes: Axes) -> Ints:
    """(B,) the sub-networks that the active branches make."""
    buses, branches = axes.names("Bus"), Branches(axes)
    ends = (buses.get_indexer(branches.static(end)) for end in ("bus0", "bus1"))
    return Graph(len(buses), *ends).islands(np.ones(len(branches.elements), dtype=bool))


def inactive_branches(axes: Axes) -> list[Element]:
    """Those that could be put back: they have an admittance, and would join no islands.

    The network must have its dependent values calculated, as a standard type gives `x` and `s_nom`.
    """
    buses, island = axes.names("Bus"), islands(axes)
    found: list[Element] = []
    for component in BRANCHES:
        static = axes.net.c[component].static
        names = static.index.get_level_values(-1)
        rows = static[~names.isin(names[static["active"]]) & ~names.duplicated()]
        one, other = (island[buses.get_indexer(rows[end])] for end in ("bus0", "bus1"))
        usable = (one == other) & np.isfinite(rows["x"])
        usable &= (component == "Line") | (rows["s_nom"] > 0)
        found += [(component, name) for name in rows.index.get_level_values(-1)[usable]]
    return found


def put_in_service(axes: Axes, closable: Iterable[Element]) -> None:
    """Activate the closable branches, so that PyPSA gives them flow variables."""
    faults = []
    for component, name in closable:
        if component not in BRANCHES or name not in axes.names(component):
            faults.append(
                f"The option closable names {(component, name)!r}, which is not in the network. "
                "Write a branch as ('Line', name) or ('Transformer', name), with its name as a string."
            )
            continue
        static = axes.net.c[component].static
        rows = static.index.get_level_values(-1) == name
        if static.loc[rows, "active"].any():
            faults.append(f"{listing(component, [name])} is active already. Leave it out of closable.")
        static.loc[rows, "active"] = True
    refuse_all(faults)


def has_no_admittance(axes: Axes, component: str) -> Flags:
    """(n,) as with ``num_parallel = 0``, or a transformer whose per-unit base `s_nom` is 0."""
    is_dc = np.isin(axes.static(component, "bus0"), axes.names("Bus")[axes.static("Bus", "carrier") == "DC"])
    given = np.where(is_dc, axes.series(component, "r")[0], axes.series(component, "x")[0])
    return np.isinf(given) | ((component == "Transformer") & (axes.series(component, "s_nom")[0] == 0))


def take_out_dead_branches(axes: Axes, closable: Iterable[Element]) -> None:
    """Deactivate the branches without admittance, but for rated ones whose flow no loop constrains."""
    branches = Branches(axes)
    if not (is_dead := branches.gather(lambda component: has_no_admittance(axes, component))).any():
        return
    cause = "the impedance is infinite, as num_parallel or a transformer's s_nom is 0"
    remedy = "Give it a finite impedance, or set active to False."
    is_closable = np.array([element in set(closable) for element in branches.elements])
    branches.refuse(is_dead & is_closable, f"{cause}, so closing it does nothing. Leave it out of closable.")
    extendable = branches.static("s_nom_extendable").astype(bool)
    is_rated = extendable | (branches.gather(lambda component: _limit(axes, component)) > 0).any(axis=0)
    ends = (axes.names("Bus").get_indexer(branches.static(end)) for end in ("bus0", "bus1"))
    is_radial = Graph(len(axes.names("Bus")), *ends).bridges(~is_dead | is_rated)
    problem = f"it is extendable and lies in a loop, but {cause}, so its flow is undefined. {remedy}"
    branches.refuse(is_dead & extendable & ~is_radial, problem)
    if kept := branches.listing(is_dead & is_radial):
        warn(
            f"{kept}: {cause}. It lies in no loop, so it carries power as in n.optimize(), and is taken to "
            f"have no angle across it. {remedy}"
        )
    if rated := branches.listing(is_dead & is_rated & ~is_radial):
        warn(
            f"{rated}: {cause}, so it carries nothing, as in n.lpf(). n.optimize() lets it carry up to its "
            f"s_nom, and finds another cost. {remedy}"
        )
    for component in BRANCHES:
        stays = branches.spread(component, ~is_dead | is_radial, 0) > 0
        axes.net.c[component].static["active"] = axes.column(component, stays)


def build_grid(branches: Branches, weights: Floats, closable: Iterable[Element], is_linear: bool) -> Grid:
    """The network must have its dependent values calculated."""
    axes = branches.axes
    buses = axes.names("Bus")
    from_node, to_node = (buses.get_indexer(branches.static(end)) for end in ("bus0", "bus1"))
    normally_open = set(closable)
    closed = np.array([element not in normally_open for element in branches.elements], dtype=bool)
    graph = Graph(len(buses), from_node, to_node)
    impedance = _impedance(branches, graph.islands(np.ones_like(closed)), from_node)
    shift = branches.gather(lambda component: _fixed_shift(axes, component))
    surplus = _surplus_degrees(branches, from_node, to_node, shift)
    if is_linear and (turned := branches.listing(np.abs(surplus).sum(axis=0) > 0)):
        warn(full_turn_warning(turned, "n.lpf()"))
    return Grid(
        snapshots=axes.index,
        weights=weights,
        buses=buses,
        bus_names=list(buses),
        bus_node=np.arange(len(buses)),
        bus_xy=_coordinates(axes),
        node_count=len(buses),
        branches=branches.elements,
        branch_names=[str(name) for _, name in branches.elements],
        from_node=from_node,
        to_node=to_node,
        susceptance=np.divide(1, impedance, out=np.full(len(impedance), np.inf), where=impedance != 0),
        shift=np.radians(shift - surplus),
        limit=branches.gather(lambda component: _limit(axes, component)),
        angle_range=in_same_turn(_angle_range(branches, impedance), (shift - surplus)[0]),
        present=branches.gather(axes.active),
        closed=closed,
        can_switch=np.ones(len(closed), dtype=bool),
        switchable=branches.gather(lambda component: _switchable(axes, component)) | ~closed,
        reference_angles=slack_buses(axes, graph.islands(closed)),
        circuits={
            element: float(count)
            for element, count in zip(branches.elements, branches.static("num_parallel"), strict=True)
            if count > 1
        },
    )


def snapshot_weights(axes: Axes, multi_investment_periods: bool) -> Floats:
    """(S,) the factor on an hour's cost in PyPSA's objective."""
    net = axes.net
    weights = net.snapshot_weightings["objective"].reindex(axes.snapshots).to_numpy(float)
    if multi_investment_periods:
        if not net.has_periods:
            raise InputError(
                "multi_investment_periods is on, but the network has no periods. Set n.investment_periods."
            )
        periods = axes.snapshots.get_level_values(0)
        weights = weights * net.investment_period_weightings["objective"].reindex(periods).to_numpy(float)
    if net.has_scenarios:
        weights = np.outer(net.scenario_weightings["weight"].to_numpy(float), weights).ravel()
    is_bad = ~(np.isfinite(weights) & (weights >= 0))
    if is_bad.any():
        raise InputError(
            f"{listing('Snapshot', axes.index[is_bad])}: the objective weighting is negative, NaN or "
            "infinite. Give it a number of 0 or more."
        )
    return weights


def per_unit(axes: Axes, component: str, part: str) -> Floats:
    """(n,) the effective "x" or "r". Where it is given as 0, a transformer's T model leaves a trace of it."""
    effective = axes.static(component, f"{part}_pu_eff").astype(float)
    return np.where((axes.static(component, part) == 0) & np.isfinite(effective), 0.0, effective)


def _impedance(branches: Branches, island: Ints, from_node: Ints) -> Floats:
    """(K,) rad/MW. As in PyPSA, the carrier of an island's first bus decides between x and r."""
    first_bus = np.unique(island, return_index=True)[1]
    carrier = branches.axes.static("Bus", "carrier")[first_bus]
    is_meshed = np.bincount(island[from_node], minlength=len(first_bus)) >= np.bincount(island)
    is_unclear = np.zeros(len(island), dtype=bool)
    is_unclear[first_bus] = is_meshed & (carrier != "AC") & (carrier != "DC")
    problem = (
        "lines form a loop among buses whose carrier is neither 'AC' nor 'DC'. There PyPSA optimises with "
        "r but computes power flows with x. Set the buses' carrier to 'AC' or 'DC'."
    )
    refuse(branches.axes, "Bus", is_unclear, problem)

    is_dc = (carrier == "DC")[island[from_node]]
    impedance = branches.gather(lambda component: per_unit(branches.axes, component, "x"))
    if is_dc.any():
        impedance = np.where(is_dc, branches.gather(lambda c: per_unit(branches.axes, c, "r")), impedance)
    impedance[branches.gather(lambda component: has_no_admittance(branches.axes, component))] = 0.0
    is_bad = ~np.isfinite(impedance)
    remedy = "per unit is NaN or infinite. Check it, the bus's v_nom and a transformer's s_nom."
    branches.refuse(is_bad & ~is_dc, f"the reactance x {remedy}")
    branches.refuse(is_bad & is_dc, f"between DC buses flows follow r, and the resistance r {remedy}")
    return impedance


def _fixed_shift(axes: Axes, component: str) -> Floats:
    """(S, n) degrees; 0 for a transformer whose shift is a variable."""
    declared = axes.net.c[component].defaults.index
    if "phase_shift" not in declared:
        return np.zeros((axes.size, len(axes.names(component))))
    shift = axes.series(component, "phase_shift")
    active = axes.static(component, "active").astype(bool)
    if not {"phase_shift_min", "phase_shift_max"} <= set(axes.net.c[component].static):
        return shift
    low, high = axes.series(component, "phase_shift_min"), axes.series(component, "phase_shift_max")
    is_variable = (low < high).any(axis=0) & active
    if "phase_shift_max" not in declared:
        problem = (
            "a variable phase shift needs PyPSA 1.4 or the option shiftable. Name it in shiftable or taps, "
            "upgrade, or make the shift a fixed phase_shift."
        )
        refuse(axes, component, is_variable, problem)
    is_unbounded = (low < high) & ~(np.isfinite(low) & np.isfinite(high))
    problem = "its phase shift is variable without bounds. Make phase_shift_min and phase_shift_max finite."
    refuse(axes, component, is_unbounded & active, problem)
    return np.where(is_variable, 0.0, shift)


def _surplus_degrees(branches: Branches, from_node: Ints, to_node: Ints, fixed: Floats) -> Floats:
    """(S, K) the full turns to take out. A variable shift counts as the middle of its range."""
    axes = branches.axes
    is_transformer = np.array([component != "Line" for component, _ in branches.elements], dtype=bool)
    low, high = np.zeros((2, *fixed.shape))
    if "phase_shift_max" in axes.net.c["Transformer"].defaults.index:
        chosen = branches.chosen["Transformer"]
        low[:, is_transformer] = axes.series("Transformer", "phase_shift_min")[:, chosen]
        high[:, is_transformer] = axes.series("Transformer", "phase_shift_max")[:, chosen]
    low, high = (np.where(low < high, end, fixed) for end in (low, high))
    counts = (high - low < 180).all(axis=0)  # with a wider range, the optimiser chooses the turn
    # `apply` cannot write another shift for a line, or for a transformer with a standard type.
    rank = is_transformer * (1 + (branches.static("type") == ""))
    surplus = np.zeros_like(fixed)
    middle = (low + high)[:, counts] / 2
    surplus[:, counts] = surplus_turns(from_node[counts], to_node[counts], middle, rank[counts])
    return surplus


def _limit(axes: Axes, component: str) -> Floats:
    extendable = axes.static(component, "s_nom_extendable").astype(bool)
    largest = np.fmin(axes.series(component, "s_nom_max"), axes.series(component, "s_nom_set"))
    capacity = np.where(extendable, largest, axes.series(component, "s_nom"))
    share = axes.series(component, "s_max_pu")
    return np.multiply(capacity, share, out=np.zeros_like(share), where=(share != 0) & (capacity != 0))


def _angle_range(branches: Branches, impedance: Floats) -> Floats:
    """(2, K) `v_ang_max` holds either way, for transformers and for lines of carrier AC."""
    axes = branches.axes
    degrees = branches.static("v_ang_max").astype(float)
    is_limited = np.isfinite(degrees) & branches.gather(
        lambda c: (
            axes.static(c, "carrier") == "AC" if c == "Line" else np.ones(len(axes.names(c)), dtype=bool)
        )
    )
    branches.refuse(is_limited & (degrees < 0), "v_ang_max is negative. Make it 0 or more.")
    # PyPSA bounds the flow by v_ang_max / x even where flows follow r.
    with np.errstate(divide="ignore", invalid="ignore"):
        widest = np.radians(degrees) * np.abs(impedance / branches.static("x_pu_eff").astype(float))
    widest = np.where(is_limited & np.isfinite(widest), widest, np.inf)
    return np.array([-widest, widest])


def _switchable(axes: Axes, component: str) -> Flags:
    if "switchable" not in axes.net.c[component].static:
        return ~axes.static(component, "s_nom_extendable").astype(bool)
    flags = [_FLAGS.get(str(value).lower()) for value in axes.static(component, "switchable")]
    is_unclear = np.array([flag is None for flag in flags], dtype=bool)
    refuse(axes, component, is_unclear, "switchable is neither True nor False. Set it to True or False.")
    return np.array(flags, dtype=bool)


def _coordinates(axes: Axes) -> Floats:
    xy = np.column_stack([axes.by_scenario("Bus", axis)[0] for axis in ("x", "y")]).astype(float)
    # PyPSA's default position is (0, 0).
    return xy if np.nan_to_num(xy).any() else np.full_like(xy, np.nan)


def slack_buses(axes: Axes, island: Ints) -> dict[int, float]:
    """As PyPSA chooses: an island's first slack generator, else its first generator, else its first bus."""
    generator_bus = axes.names("Bus").get_indexer(axes.static("Generator", "bus"))
    is_slack = axes.by_scenario("Generator", "control")[0] == "Slack"
    ranked = np.concatenate([generator_bus[is_slack], generator_bus, np.arange(len(island))])
    return dict.fromkeys(ranked[~pd.Index(island[ranked]).duplicated()].tolist(), 0.0)
