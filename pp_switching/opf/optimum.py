"""The solved DC OPF of one topology."""

from dataclasses import dataclass, field
from typing import Any

from pp_switching.core.grid import Flags, Floats, Ints
from pp_switching.core.incumbents import Evaluation
from pp_switching.opf.angle_box import NO_ANGLES


@dataclass(frozen=True, eq=False)
class Optimum(Evaluation):
    """Duals are those of the weighted objective: its change per unit by which a bound rises."""

    statuses: Flags  # (G, K)
    values: Floats  # by column of the dispatch program
    reduced_costs: Floats  # likewise; a flow's is the dual of its range
    row_duals: Floats
    flow: Floats  # (S, K)
    angle: Floats  # (S, N)
    price: Floats  # (S, N) the duals of the nodal balances: LMPs times the snapshots' weights
    law_price: Floats  # (S, K) per MW that a branch carries beyond what the voltage law gives it
    monitored: Ints  # (rows, 3) snapshot, branch and outage of the limits that were added to the LP
    monitored_duals: Floats
    basis: Any
    monitored_angles: Ints = field(default_factory=lambda: NO_ANGLES)  # their rows follow in the basis
