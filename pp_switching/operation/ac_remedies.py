"""Remedies in AC: every contingency is taken by an AC power flow, and so is each action that DC proposes.

For the proposals, each rating is moved so that the DC flow has the room that the AC loading has.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from pp_switching.core.topology import UNSWITCHED
from pp_switching.network.power_flow import AcPowerFlow
from pp_switching.operation.aftermath import Aftermath, Remedy, Snapshot, overload_of
from pp_switching.results.model import Model
from pp_switching.results.pricing import AcFlows, at_set_points

_MVA = 1e-4  # less is no overload, and no help


class AcRemedies:
    def __init__(self, model: Model, top: int) -> None:
        self._top = top
        self._flows = AcFlows(model, at_set_points(model), model.problem.contingencies)

    def of(
        self, snapshot: int, dc: Snapshot, propose: Callable[[Aftermath], list[Remedy]]
    ) -> Iterator[tuple[int, float, list[Remedy]]]:
        """Each contingency that overloads, with the overload (inf without convergence) and the remedies."""
        flows, limit = self._flows, self._flows.problem.limits.emergency[snapshot]

        def overload(flow: AcPowerFlow | None) -> float:
            return math.inf if flow is None else float(overload_of(flow.loading.max(axis=0), limit))

        outages = flows.outages(UNSWITCHED, snapshot)
        for number in outages.numbers.tolist():
            flow = outages.after(number)
            if (before := overload(flow)) <= _MVA:
                continue
            after = dc.after(number)
            if flow is not None:
                room = limit - flow.loading.max(axis=0)
                after = replace(after, limit=np.maximum(np.abs(after.flow) + room, 0.0))
            remedies = [
                remedy._replace(
                    overload_after=overload(flows.outages(flows.named(remedy.action), snapshot).after(number))
                )
                for remedy in propose(after)
            ]
            helping = [remedy for remedy in remedies if remedy.overload_after < before - _MVA]
            helping.sort(key=lambda remedy: round(remedy.overload_after / _MVA))
            yield number, before, helping[: self._top]
