"""What an adapter and the solver hand each other. No host's table appears here.

Array shapes are in terms of S snapshots, N nodes, B buses and K branches. A *bus* is the host's; a
*node* is electrical: fused buses share one, and the star point of a transformer has no bus.
"""

from collections.abc import Hashable, Iterable
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from pp_switching.errors import InputError, refuse_all

if TYPE_CHECKING:
    import linopy

Floats = NDArray[np.floating[Any]]
Complexes = NDArray[np.complexfloating[Any, Any]]
Ints = NDArray[np.integer[Any]]
Flags = NDArray[np.bool_]
Element = tuple[str, Hashable]
"""A row of the host's network: ``("line", 7)``, ``("Generator", "gas")``."""
BUS_TABLES = ("bus", "Bus")
WINDINGS = ("trafo3w_hv", "trafo3w_mv", "trafo3w_lv")
ANGLE, STATUS, STEP = "ots_angle", "ots_status", "step"
"""Names in the linopy model. A step is a snapshot's position, as the hosts' own index may have levels."""


def with_couplers_scaled(susceptance: Floats) -> Floats:
    """A coupler's equation, ``angle_from - angle_to = shift``, is scaled to the size of the other laws."""
    finite = np.abs(susceptance[np.isfinite(susceptance)])
    return np.where(np.isinf(susceptance), np.median(finite) if len(finite) else 1e3, susceptance)


def element_id(element: Element) -> str:
    """The element as one string, for coordinates and messages: ``"line 7"``."""
    return f"{element[0]} {element[1]}"


@dataclass(frozen=True, eq=False)
class Grid:
    """The passive network. A closed branch carries ``susceptance * (angle_from - angle_to - shift)``."""

    snapshots: pd.Index  # (S,) a MultiIndex with investment periods or scenarios
    weights: Floats  # (S,) what one hour's cost in the snapshot is multiplied by in the objective
    buses: pd.Index  # (B,) the host's labels
    bus_names: list[str]  # (B,) for people to read
    bus_node: Ints  # (B,) -1 where the bus is out of service or not supplied
    bus_xy: Floats  # (B, 2) map coordinates, NaN where unknown
    node_count: int
    branches: list[Element]  # (K,) in service, or named in the option `closable`
    branch_names: list[str]  # (K,) for people to read
    from_node: Ints  # (K,)
    to_node: Ints  # (K,)
    susceptance: Floats  # (K,) MW/rad, of either sign and not zero; inf for a coupler, which has no reactance
    shift: Floats  # (S, K) rad
    limit: Floats  # (S, K) MW; inf where unrated; the largest possible rating where extendable
    angle_range: Floats  # (2, K) rad; the network's own limits on angle_from - angle_to while closed, or inf
    present: Flags  # (S, K) False where the branch is not built yet, or retired
    closed: Flags  # (K,) as the network stands: False for the branches in `closable`
    can_switch: Flags  # (K,) False where the host has no status for it, as for one winding of three
    switchable: Flags  # (K,) what is switchable when the option of that name is not given
    reference_angles: dict[int, float]  # node -> rad; the first listed node of an island anchors its angles
    whole: dict[Element, Element] = field(default_factory=dict)  # winding -> transformer, which is lost whole
    emergency_factors: dict[Element, float] = field(default_factory=dict)  # the network's own, on `limit`
    emergency_seconds: dict[Element, float] = field(default_factory=dict)  # for which those may last
    circuits: dict[Element, float] = field(default_factory=dict)  # of each branch that has several
    split_from: tuple[int, ...] = ()  # the last nodes are new busbars, each beside one of these

    @classmethod
    def of_branches(
        cls, count: int, from_node: Ints, to_node: Ints, susceptance: Floats, closed: Flags
    ) -> "Grid":
        """One snapshot of `count` nodes and these unrated branches, for a power flow alone."""
        nodes, every = np.arange(count), np.ones(len(closed), dtype=bool)
        names = [str(branch) for branch in range(len(closed))]
        return cls(
            snapshots=pd.RangeIndex(1),
            weights=np.ones(1),
            buses=pd.Index(nodes),
            bus_names=list(map(str, nodes)),
            bus_node=nodes,
            bus_xy=np.full((count, 2), np.nan),
            node_count=count,
            branches=[("branch", name) for name in names],
            branch_names=names,
            from_node=from_node,
            to_node=to_node,
            susceptance=susceptance,
            shift=np.zeros((1, len(names))),
            limit=np.full((1, len(names)), np.inf),
            angle_range=np.outer([-np.inf, np.inf], every),
            present=every[None],
            closed=closed,
            can_switch=every,
            switchable=every,
            reference_angles={},
        )

    @cached_property
    def origin(self) -> Ints:
        """(N,) the node of the unswitched grid that each is a busbar of."""
        return np.append(np.arange(self.node_count - len(self.split_from)), self.split_from).astype(int)

    @cached_property
    def branch_index(self) -> dict[Element, int]:
        return {branch: index for index, branch in enumerate(self.branches)}

    @cached_property
    def is_coupler(self) -> Flags:
        return np.isinf(self.susceptance)

    @cached_property
    def scaled_susceptance(self) -> Floats:
        return with_couplers_scaled(self.susceptance)

    def find_branches(self, branches: Iterable[Element], option: str) -> Flags:
        found = np.zeros(len(self.branches), dtype=bool)
        branches = list(branches)
        if unknown := [repr(branch) for branch in branches if branch not in self.branch_index]:
            example = f", such as {self.branches[0]!r}" if self.branches else ""
            raise InputError(
                f"{option} names {', '.join(unknown)}, which {'is' if len(unknown) == 1 else 'are'} unknown "
                f"or not in service. Name a branch that is in service and connected{example}."
            )
        found[[self.branch_index[branch] for branch in branches]] = True
        return found

    def find_switchable(self, branches: Iterable[Element], option: str) -> Flags:
        found = self.find_branches(branches, option)
        refuse_all(
            f"{option} names {self.branches[index]!r}, which cannot be switched. Leave it out."
            for index in np.flatnonzero(found & ~self.can_switch)
        )
        return found

    def describe_node(self, node: int) -> str:
        buses = self.buses[self.bus_node == node]
        return f"bus {buses[0]}" if len(buses) else "an internal bus"


@dataclass(frozen=True, eq=False)
class Dispatch:
    """A linopy model with flows, nodal balance and an objective to minimise, but no voltage law.

    The arrays hold linopy's labels of variables and rows, and -1 where there is none. A balance row reads
    ``injections - flows leaving + flows arriving = fixed demand``, so its dual is weight times LMP.
    Ratings are the flow variables' own bounds, or the rows in `rating_rows`. They must allow zero flow.
    """

    model: "linopy.Model"
    flow: Ints  # (S, K) variables, MW
    balance: Ints  # (S, N) rows
    rating_rows: Ints  # any shape: rows whose duals are flowgate prices
    constant_cost: float = 0.0  # the part of the cost that the objective leaves out
    shift_degrees: Ints | None = (
        None  # (S, K) variables added to `Grid.shift`, in degrees, with finite bounds
    )
    loss: Ints | None = (
        None  # (S, K) variables, MW, drawn half at each end; the solver zeroes an open branch's
    )
    rating: Ints | None = None  # (K,) variables: the capacity of an extendable branch


@dataclass(frozen=True, eq=False)
class AcState:
    """`Solution.flow` is then the mean of the MW that enter at the from end and leave at the to end."""

    voltage: Floats  # (S, N)
    reactive_lmp: Floats  # (S, N) per Mvarh
    power: Complexes  # (2, S, K) MVA into the branch at its from and its to end, open or closed
    reactive: Floats  # (S, P) Mvar into the grid, with what `port_admittance` gives
    active_change: Floats  # (S, P) MW into the grid beyond the dispatch model's, as the voltage is not 1
    reactive_cost: Floats  # (S, P) per hour
    stub_power: Complexes  # (S, T) MVA drawn
    stub_node: Ints  # (T,) after the splits


@dataclass(frozen=True, eq=False)
class Solution:
    """The priced dispatch of one topology, for an adapter to read."""

    grid: Grid  # with the taps as set, and a further node for each split; N counts those here
    port_node: Ints | None  # (P,) of the `Schedule`'s ports, where a station is split
    closed: Flags  # (S, K)
    flow: Floats  # (S, K) MW
    angle: Floats  # (S, N) rad
    lmp: Floats  # (S, N) per MWh; NaN for a node with no balance row or a snapshot of weight 0
    values: Floats  # by variable label of the linopy model; the last entry is NaN, for label -1
    duals: Floats  # by row label, signed and weighted as linopy's; the last entry is NaN
    cost: float  # with `Dispatch.constant_cost`, without charges for switching
    ac: AcState | None = None

    def nodes_of(self, units: "Units") -> Ints:
        """(P,) the node of each port."""
        nodes = self.grid.bus_node[units.port_bus]
        if self.port_node is not None:
            nodes[: len(self.port_node)] = self.port_node
        return nodes


@dataclass(frozen=True, eq=False)
class Units:
    """Everything that injects or draws power, U in all, through P ports (a DC link has several).

    With the branches' flows and losses, the ports' injections balance every node.
    """

    elements: list[Element]  # (U,)
    names: list[str]  # (U,) for people to read
    kinds: list[str]  # (U,) "generator", "load" (shunts and wards too), "storage" or "link"
    cost: Floats  # (S, U) per hour, before weighting; negative for a load's willingness to pay
    lump_cost: Floats  # (U,) what the objective holds beyond that: investment, start-up and shut-down
    committable: Flags  # (U,)
    port_unit: Ints  # (P,) a unit's first port is where its power is reported
    port_bus: Ints  # (P,) positions in `Grid.buses`
    injection: Floats  # (S, P) MW into the grid


@dataclass(frozen=True, eq=False)
class Parameters:
    """Bounds, costs and right sides of V variables and R equations, which are given by linopy's labels."""

    variables: Ints  # (V,)
    lower: Floats  # (V,)
    upper: Floats  # (V,)
    cost: Floats  # (V,) per unit
    square: Floats  # (V,) per unit squared
    equations: Ints  # (R,)
    right_side: Floats  # (R,)
    constant_cost: float


PLACEHOLDER_RATING = 99999  # what pandapower's converters write for "no limit", in kA or MVA
