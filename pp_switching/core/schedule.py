"""The units of a network before they are dispatched: their ports, set-points and redispatch prices."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pp_switching.core.grid import Element, Flags, Floats, Ints


@dataclass(frozen=True, eq=False)
class Schedule:
    """The U units of `Units`, in the same order. A port injects ``gain * p + fixed`` MW.

    A unit's p rises as it is redispatched up: as it injects more, or as a link carries more.
    """

    elements: list[Element]  # (U,)
    variables: Ints  # (2, S, U) labels: p is the first less the second; -1 where there is none
    set_point: Floats  # (S, U) of p; 0 for a unit without variables, NaN where the network has none
    price: Floats  # (2, S, U) per MWh up and down; NaN where the network has none
    dispatchable: Ints  # the units that the host's optimisation may move
    slacks: Ints  # the units that may balance an island, in the order in which the host chooses
    angle_holders: int  # so many of those hold their angle in a power flow, whatever their set-point
    slack_weight: Floats  # (U,) the shares in which units make up for lost power, if any has one
    distributed: bool  # they share the imbalance of the set-points too, and keep within `power_range`
    power_range: Floats  # (2, S, U) MW that a unit may inject at its first port
    capacity: Floats  # (U,) MW of a generator that could make up for lost power, else 0
    is_load: Flags  # (U,)
    port_unit: Ints  # (P,)
    port_node: Ints  # (P,)
    gain: Floats  # (S, P)
    fixed: Floats  # (S, P)
    carriers: list[str]  # (U,) what each runs on, or else its table
    is_curtailable: Flags  # (U,) the top of its `power_range` follows the weather
    partners: tuple[tuple[int, int], ...] = ()  # units that are the two converters of one HVDC link
    never_sharing: tuple[int, ...] = ()  # units that take no share of the imbalance, even once started

    @cached_property
    def link(self) -> Ints:
        """(P,) ports with the same unit here lose their power together."""
        unit = np.arange(len(self.elements))
        for one, other in self.partners:
            unit[other] = one
        return unit[self.port_unit]

    @cached_property
    def first_port(self) -> Ints:
        """(U,) where each unit's power is reported."""
        return np.unique(self.port_unit, return_index=True)[1]

    @cached_property
    def has_variable(self) -> Flags:
        """(S, U)"""
        return self.variables.max(axis=0) >= 0

    def of_snapshot(self, snapshot: int) -> "Schedule":
        names = "variables", "set_point", "price", "power_range", "gain", "fixed"
        return replace(self, **{name: getattr(self, name)[..., [snapshot], :] for name in names})

    def injection(self, p: Floats) -> Floats:
        """(S, U) to (S, P) MW"""
        return self.gain * p[:, self.port_unit] + self.fixed

    def p_of(self, power: Floats) -> Floats:
        """(S, U) from the injections at the first ports."""
        gain, moved = self.gain[:, self.first_port], power - self.fixed[:, self.first_port]
        return np.divide(moved, gain, out=np.zeros_like(moved), where=gain != 0)
