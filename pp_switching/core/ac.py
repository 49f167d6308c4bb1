"""What AC adds to a `Grid`. Shapes: `core.grid`, with the P ports of the `Schedule`.

Voltages are per unit, and all else is on a base of 1 MVA: an admittance is the MVA that flow at 1 per unit.
"""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from pp_switching.core.grid import AcState, Complexes, Element, Flags, Floats, Ints, Units
from pp_switching.core.schedule import Schedule

ASSUMED_VOLTAGE = 0.9, 1.1
"""Per unit, where a bus has no limit of its own."""


@dataclass(frozen=True, eq=False)
class AcNetwork:
    """A branch is a pi model behind an ideal transformer at its from end, which has `Grid.shift` too.

    With ``u = v_from / (ratio * exp(j shift))``, these currents enter the pi model:

        i_from = (u - v_to) / impedance[0] + charging[0] * u
        i_to = (v_to - u) / impedance[1] + charging[1] * v_to

    For ``objective="overload"`` the ranges describe a power flow: a port that holds its voltage has that one
    voltage and any reactive power, every other port has one reactive power, and buses have no limits.
    """

    impedance: Complexes  # (2, K) 0 only for an ideal switch, which has no rating and fuses its nodes
    charging: Complexes  # (2, K)
    ratio: Floats  # (K,)
    open_admittance: Complexes  # (2, K) to earth at an end that stays energised while the branch is open
    limits_current: Flags  # (K,) the host's loading is one of current, not of apparent power
    current_scale: Floats  # (2, K) MVA at 1 per unit that the rated current carries, per MW of `Grid.limit`
    voltage_range: Floats  # (2, S, B)
    voltage_limits: Floats  # (2, S, B) the same as far as the network gives them, whatever the objective
    port_voltage: Floats  # (2, S, P) what a port allows at its bus; 0 to inf if it does not care
    holds_voltage: Flags  # (P,) in the host's power flow, so also after a contingency
    set_voltage: Floats  # (S, P) what it holds there, at its `regulated_node`; NaN if none, or optimised
    regulated_node: Ints  # (P,) -1 for its own
    reactive_limits: Floats  # (2, S, P) Mvar within which it holds a voltage; NaN lifts its curve too
    is_compensator: Flags  # (P,) its limits are susceptances, so those in Mvar are for 1 per unit
    curve_ports: Ints  # (C,) those whose limits follow their MW
    curves: Floats  # (3, C, points) ascending MW, and the least and the most Mvar; flat beyond the ends
    reactive_range: Floats  # (2, S, P) Mvar into the grid, apart from `port_admittance`; may be infinite
    reactive_cost: Floats  # (3, P) per hour: a constant, per Mvar into the grid, and per Mvar squared
    port_admittance: Complexes  # (S, P) to earth. The dispatch model has its MW at 1 per unit already
    schedule: Schedule  # who shares the imbalance
    capability: Floats = field(default_factory=lambda: np.zeros((5, 0)))
    """For the OPF, rows of a port and ``a MW + b Mvar + c voltage <= d``, to keep it within those."""
    # T branches that are not in `Grid.branches`, but are energised from one end.
    stubs: list[Element] = field(default_factory=list)
    stub_node: Ints = field(default_factory=lambda: np.zeros(0, dtype=int))
    stub_admittance: Complexes = field(default_factory=lambda: np.zeros(0, dtype=complex))  # to earth
    assumed: list[str] = field(default_factory=list)  # a sentence for each kind of limit that was missing
    is_fixed: bool = False  # the units stay at the set-points of `schedule`
    regulated_bus: Ints | None = None  # (P,) in `Grid.buses`, or -1; `regulated_node` follows it

    def of_snapshot(self, snapshot: int) -> "AcNetwork":
        ranges: dict[str, Any] = {
            name: getattr(self, name)[:, [snapshot]]
            for name in (
                "voltage_range",
                "voltage_limits",
                "port_voltage",
                "reactive_limits",
                "reactive_range",
            )
        }
        rows: dict[str, Any] = {
            name: getattr(self, name)[[snapshot]] for name in ("port_admittance", "set_voltage")
        }
        return replace(self, schedule=self.schedule.of_snapshot(snapshot), **rows, **ranges)

    def on_curves(self, active: Floats) -> Floats:
        """(2, C) the least and the most Mvar of the `curve_ports`, at these (P,) MW."""
        start, length, slope = self.curve_segments
        along = np.minimum(np.maximum(active[self.curve_ports] - start, 0.0), length)
        return self.curves[1:, :, 0] + (slope * along).sum(axis=1)

    @cached_property
    def curve_segments(self) -> tuple[Floats, Floats, Floats]:
        """(points - 1, C) the MW at which each starts and its length, and (2, points - 1, C) Mvar per MW."""
        curves = self.curves.transpose(0, 2, 1).copy()
        length, *rise = np.diff(curves, axis=1)
        return curves[0, :-1], length, np.array(rise) / np.where(length > 0, length, np.inf)

    @cached_property
    def is_ideal(self) -> Flags:
        return self.impedance[0] == 0

    @cached_property
    def end_admittance(self) -> Complexes:
        """(2, 2, K) while closed and without the shift: each end's current per near and per far voltage."""
        series = np.divide(
            1, self.impedance, out=np.zeros(self.impedance.shape, complex), where=~self.is_ideal
        )
        near = (series + self.charging) * [1 / self.ratio**2, np.ones_like(self.ratio)]
        return np.array([near, -series / self.ratio])

    @cached_property
    def largest_admittance(self) -> float:
        return float(np.abs(self.end_admittance).max(initial=0.0))


def in_ac(units: Units, state: AcState | None) -> Units:
    """The units as the dispatch model has them, with what their voltages and reactive power add."""
    if state is None:
        return units
    ports, injection, cost = state.reactive.shape[1], units.injection.copy(), units.cost.copy()
    injection[:, :ports] += state.active_change
    np.add.at(cost.T, units.port_unit[:ports], state.reactive_cost.T)
    return replace(units, injection=injection, cost=cost)
