"""One snapshot at its set-points: which contingencies overload it, and a `Search` for each."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from pp_switching.contingency.ac import AcAnalysis, AcScan, voltage_limits, voltage_violations
from pp_switching.contingency.analysis import OperatingPoint, sum_by_outage
from pp_switching.contingency.catalogue import Catalogue, Step
from pp_switching.contingency.curative import PowerFlow, Search, Terms, dc_power_flow
from pp_switching.contingency.curative_ac import AcTrials, anchored
from pp_switching.contingency.dc import DcAnalysis
from pp_switching.contingency.listing import emergency_factors
from pp_switching.contingency.losses import Contingencies
from pp_switching.contingency.ratings import monitored_limits, rating_factors, tolerated
from pp_switching.contingency.states import SAME, State
from pp_switching.core.ac import AcNetwork
from pp_switching.core.grid import Floats
from pp_switching.core.limits import Ratings
from pp_switching.core.options import Options
from pp_switching.errors import NoSolutionError

_SAFETY = 1e-3  # of a limit: more than the AC power flow differs from PowSyBl's


class Relief:
    """`injection` is the (P,) MW. For an operator's file, `as_powsybl` allows for that tool's power flow."""

    def __init__(
        self,
        catalogue: Catalogue,
        contingencies: Contingencies,
        injection: Floats,
        ac: AcNetwork | None,
        options: Options,
        as_powsybl: bool = False,
    ) -> None:
        equipment = catalogue.linear.equipment
        grid, at, listed = equipment.grid, equipment.snapshot, contingencies.listed
        self._grid, self._listed, self._losses = grid, listed, contingencies.by_snapshot[at]
        self._intact, self._scan, self._as_powsybl = State.intact(catalogue, injection), None, as_powsybl
        closed, size = grid.closed & grid.present[at], np.abs(self._intact.flow)
        point = OperatingPoint(grid, at, closed, equipment.port_node, injection, self._intact.flow)
        voltage_tolerance = 0.0
        if ac is not None:
            if (before := AcAnalysis(ac, listed).power_flow(point)) is None:
                raise NoSolutionError(
                    "The AC power flow does not converge with all branches in. Check the set-points, or "
                    'pass power_flow="dc".'
                )
            self._scan, self._voltage_limits = AcScan(before, listed, grid), voltage_limits(grid, ac, at)
            self._intact, size = anchored(self._intact, before).state, np.abs(before.flow)
            if voltage_violations([before.magnitude[None]], self._voltage_limits).any():
                voltage_tolerance = options.tolerate_existing or 0.0
        factor, rating = rating_factors(grid, options), grid.limit[at] * emergency_factors(grid, options)
        kept = tolerated(size, grid.limit[at] * factor, grid, options)
        self._is_tolerated, self._monitored = kept > rating * factor, monitored_limits(grid, listed, options)
        self._usual = Terms(
            limit=np.maximum(rating * factor, kept),
            rating=np.where(rating > 0, rating, np.inf),
            temporary=grid.limit[at] * emergency_factors(grid, replace(options, emergency_rating=None)),
            allow_new_overloads=options.allow_new_overloads,
            new_bridges=options.new_bridges,
            most_splits=math.inf if options.max_splits is None else options.max_splits,
            safety=_SAFETY if as_powsybl and ac is not None else 0.0,
            voltage_tolerance=voltage_tolerance,
        )
        can_happen = [bool(one.ports or one.nodes or closed[list(one.branches)].any()) for one in listed]
        self._is_suspect = np.array(can_happen, dtype=bool)
        if ac is None:
            blocks = DcAnalysis(contingencies).flows(point, np.arange(len(listed)))
            overloads = sum_by_outage(blocks, Ratings(self._usual.limit)) > SAME
            self._is_suspect &= overloads | np.array([one.one_circuit for one in listed], dtype=bool)

    def search(
        self,
        number: int,
        operations: Callable[[Sequence[Step]], list[Any] | None] = list,
        permits: Callable[[Sequence[Step]], bool] = bool,
    ) -> Search | None:
        """None if that contingency overloads nothing."""
        if not self._is_suspect[number]:
            return None
        power_flow: PowerFlow = dc_power_flow
        start = self._intact.after_outage(self._losses, number)
        size: Floats | None = np.abs(start.flow)
        if (scan := self._scan) is not None:
            size = None if (after := scan.after(number)) is None else np.abs(after.flow)
            lost = self._listed[number]
            power_flow = AcTrials(scan.before, after, lost, self._voltage_limits, self._as_powsybl)
        terms = replace(self._terms(number, size), permits=permits)
        if size is not None and (size <= terms.limit).all():
            return None
        search = Search(start, terms, power_flow, operations)
        return None if search.unaided.cleared else search

    def _terms(self, number: int, size: Floats | None) -> Terms:
        """A limit that is not `monitored` may stay as far passed as it is, and then counts in no loading."""
        lost, usual, (whole, pairs) = self._listed[number], self._usual, self._monitored
        left, relieved = np.ones(len(usual.limit)), whole.copy()
        if lost.one_circuit:
            left[list(lost.branches)] -= 1 / self._grid.circuits[lost.elements[0]]
        relieved[pairs[pairs[:, 0] == number, 1]] = True
        limit, size = usual.limit * left, 0.0 * left if size is None else size
        counts = np.where(size > limit, relieved, ~self._is_tolerated)
        return replace(
            usual,
            limit=np.where(relieved, limit, np.maximum(limit, size)),
            rating=np.where(counts, usual.rating * left, np.inf),
            temporary=usual.temporary * left,
        )
