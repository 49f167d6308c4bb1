"""What the AC duals say about each action, with the flows that it moves taken from the DC power flow.

With w the price of what an end draws, a status s that scales a branch's four flows has the slope
``sum of Re(conj(w) S)``. An action also turns the angles, as the grid takes over the flow. The cost rises
by `law_price` for each MW of such a transaction t (see `network.factors`), and the losses by
``price * resistance * (change in flow)**2`` on every branch.
"""

from functools import cached_property

import numpy as np

from pp_switching.contingency.update import Bays, pivot
from pp_switching.core.grid import Flags, Floats, Ints
from pp_switching.formulation.problem import Problem
from pp_switching.network.factors import Factors, Update
from pp_switching.network.stations import Station
from pp_switching.opf.ac.optimum import AcSnapshot, worth

_LISTED_BAYS, _SAMPLES = 10, 500  # beyond so many bays, a station's splits are sampled
_BLOCK = 256  # branches at a time
_NEW_OVERLOAD = 0.5  # the price of a MW beyond a rating, as a share of the highest flowgate price


class Ranking:
    """For one snapshot of one optimum, on its own `problem`."""

    def __init__(self, problem: Problem, snapshot: int, at: AcSnapshot, factors: Factors) -> None:
        self._problem, self._snapshot, self._at, self._factors = problem, snapshot, at, factors
        ac_grid, (near, far) = at.ac_grid, at.ac_grid.parts(at.voltage, as_if_closed=True)
        self._closed_power = near + far
        torque = worth(at.end_price, 1j * far * [[1], [-1]])
        self._law_price = np.where(ac_grid.ac.is_ideal, 0.0, torque / problem.grid.scaled_susceptance)
        price = np.abs(np.nan_to_num(at.price.real))[ac_grid.graph.from_node]
        self._loss_price = price * np.maximum(ac_grid.ac.impedance[0].real, 0.0)

    def slopes(self, branches: Ints) -> Floats:
        """The change in cost by the slope of each status alone, which best ranks small steps in voltage."""
        sign = np.where(self._at.ac_grid.closed[branches], -1.0, 1.0)
        return sign * worth(self._at.end_price, self._closed_power)[branches]

    def flips(self, branches: Ints, with_losses: bool) -> Floats:
        """The change in cost by opening or closing each."""
        parts = np.array_split(branches, len(branches) // _BLOCK + 1)
        return np.concatenate(
            [self._flips(part, with_losses) for part in parts if len(part)] or [np.zeros(0)]
        )

    def _flips(self, branches: Ints, with_losses: bool) -> Floats:
        at, power, update = self._at, self._closed_power, Update(self._factors, branches)
        sign = np.where(at.ac_grid.closed[branches], -1.0, 1.0)
        slope = pivot(update.slope)
        flow = (power[0] - power[1]).real[branches] / 2
        beyond = -flow / slope - sign * flow
        change = self.slopes(branches) + self._law_price[branches] * beyond
        if with_losses:
            moved = self._factors.across(update.response) * self._factors.susceptance
            moved[np.arange(len(branches)), branches] = 0.0
            change += moved**2 @ self._loss_price * (flow / slope) ** 2
        return np.where(np.isinf(slope) | ~at.ac_grid.energised[branches], 0.0, change)

    @cached_property
    def _room(self) -> Floats:
        """(K,) the MW that each branch may carry."""
        at = self._at
        spare = self._problem.limits.normal[self._snapshot] - at.loading.max(axis=0)
        return np.abs(at.flow) + np.maximum(spare, 0.0)

    def splits(self, station: Station, moved: Flags) -> Floats:
        """The same for (C, G) assignments, with a price on the ratings that they would pass."""
        at, dispatch = self._at, self._problem.dispatch
        bays = Bays(station, self._factors, at.flow, dispatch.port_injection(at.values)[self._snapshot])
        transaction = bays.transaction(1.0 * moved)
        change = (moved @ bays.change) * transaction[:, None]
        overload = np.maximum(np.abs(at.flow + change) - self._room, 0.0).sum(axis=1)
        penalty = _NEW_OVERLOAD * at.rating_prices.max(initial=0.0) * overload
        total = change @ self._law_price + change**2 @ self._loss_price + penalty
        return np.where(np.isinf(bays.slope(1.0 * moved)), np.inf, total)


def some_assignments(station: Station, random: np.random.Generator) -> Flags:
    """(C, G) all of a small station's."""
    if station.free_bays <= _LISTED_BAYS:
        return station.assignments
    if station.busbars is not None:
        return random.permutation(station.listed[0])[:_SAMPLES]
    moved = np.zeros((_SAMPLES, len(station.idle)), dtype=bool)
    moved[:, station.movable] = random.random((_SAMPLES, len(station.movable))) < random.random((_SAMPLES, 1))
    return moved[station.allows(moved)]
