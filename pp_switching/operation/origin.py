"""The problem that a result answers, built again from its network and its options."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from pp_switching.adapters import host_of
from pp_switching.core.grid import Element, Floats, element_id
from pp_switching.core.objective import Objective, PowerFlow
from pp_switching.core.options import Options
from pp_switching.core.schedule import Schedule
from pp_switching.core.topology import UNSWITCHED
from pp_switching.errors import InputError
from pp_switching.network.balancing import with_slack_distributed
from pp_switching.pipeline import USER_CONSTRAINTS, read
from pp_switching.result import Result
from pp_switching.results.ac_flows import ac_scans, by_unit, with_actions
from pp_switching.results.curative import curative_named
from pp_switching.results.model import Model
from pp_switching.results.pricing import pricer_for
from pp_switching.runtime.quiet import quietly

_SAME_COST, _SAME_FLOW = 1e-6, 1e-5
_OF_THE_DC_RUN = (
    *("ac_check", "method", "step", "solver_name", "solver_options", "transmission_losses"),
    *("switching_cost", "change_cost", "max_changes", "min_duration", "keep_savings"),
)
_OF_A_POWER_FLOW = (
    *("closable", "splittable", "shiftable", "taps", "permitted", "snapshots", "multi_investment_periods"),
    *("contingencies", "propagate_faults", "distributed_slack", "reactive_limits", "ac_limit"),
)
_OF_A_STRATEGY = ("curative", "curative_rating", "emergency_rating")


class Origin:
    """`net` is a private copy with the statuses, stations and taps that the run started from."""

    def __init__(self, net: Any, result: Result, *, without: tuple[str, ...] = ()) -> None:
        source = _user_constraints(result)
        self.result = result
        self.set_points = partial(by_unit, result, "scheduled") if "scheduled" in result.data else None
        self.net, selection = host_of(net).as_solved(net, result)
        keywords = vars(result.options) | selection
        keywords |= {"extra_functionality": source if callable(source) else None}
        self.options = Options.from_keywords({k: v for k, v in keywords.items() if k not in without})
        with quietly():
            self.pricer = pricer_for(read(self.net, self.options, self.set_points))
        self._check_grid()
        if isinstance(source, Model):
            demand, self.pricer = self.pricer.problem.dispatch.demand, pricer_for(source.read_again())
            if not np.allclose(demand, self.pricer.problem.dispatch.demand):
                raise _changed("its demand differs")
        self.topology = self.pricer.topology_of(result)
        self.curative = curative_named(self.pricer.problem, result)
        self.armed = self.pricer.armed(self.curative) if self.curative else self.pricer
        self._check_branches()
        if result.power_flow.is_ac:
            self._check_power_flow()
        else:
            self._check_cost()

    @cached_property
    def schedule(self) -> Schedule:
        with quietly():
            model, distributed = self.pricer.model, self.options.distributed_slack
            return model.declared.schedule or with_slack_distributed(model.adapter.schedule(), distributed)

    @cached_property
    def after_actions(self) -> dict[tuple[int, frozenset[Element]], Floats]:
        """`Pricer.after_actions`"""
        if not (self.curative and self.result.power_flow.is_ac):
            return self.armed.after_actions(self.result, self.topology) if self.curative else {}
        model, found = self.pricer.model, {}
        assert model.problem.contingencies is not None
        for at, scan in enumerate(ac_scans(model, self.result)):
            assert scan is not None
            acted = with_actions(
                replace(scan, listed=model.problem.contingencies.listed), model, self.result, at
            )
            for number in acted.curative:
                (block,) = acted.flows(np.array([len(acted.listed) + number]))
                found[at, frozenset(acted.listed[number].elements)] = np.abs(block.flow[0])
        return found

    def ac_costs(self, ac_limit: str | None) -> tuple[float, float]:
        """Of the AC OPF, unswitched and switched; NaN where Ipopt finds no solution."""
        result, ac_limit = self.result, ac_limit or self.options.ac_limit
        if result.power_flow.is_ac and ac_limit == self.options.ac_limit:
            return result.base_cost, result.cost
        if self.options.curative:
            raise InputError("reoptimize does not work together with curative. Leave one of them out.")
        if isinstance(_user_constraints(result), Model):
            raise InputError(
                "reoptimize cannot carry over the constraints that were added with build_model. Add them to "
                'build_model(net, power_flow="ac") instead.'
            )
        keywords = {name: value for name, value in vars(self.options).items() if name not in _OF_THE_DC_RUN}
        options = replace(Options(**keywords), power_flow=PowerFlow.AC, ac_limit=ac_limit)
        pricer = pricer_for(read(self.net, options, self.set_points))
        before, after = (pricer.cost(topology) for topology in (UNSWITCHED, pricer.topology_of(result)))
        return before if before < math.inf else math.nan, after if after < math.inf else math.nan

    def in_ac(self, **changes: Any) -> Model:
        """For the result's `ac_scans`, with these changes to the options of the power flow."""
        options, result = self.options, self.result
        if result.power_flow.is_ac:
            if all(getattr(options, name) == value for name, value in changes.items()):
                return self.pricer.model
            with quietly():
                return read(self.net, replace(options, **changes), self.set_points)
        kept = {
            name: getattr(options, name) for name in _OF_A_POWER_FLOW + _OF_A_STRATEGY * bool(self.curative)
        } | changes
        options = Options(objective=Objective.OVERLOAD, power_flow=PowerFlow.AC, **kept)
        with quietly():
            return read(self.net, options, lambda schedule: schedule.p_of(by_unit(result, "power", schedule)))

    def unswitched(self) -> Result:
        """The best dispatch without switching or, if none is feasible, the result's own on that grid."""
        if not (self.topology or self.curative):
            return self.result
        priced = None
        if not math.isnan(self.result.base_cost):
            priced = self.pricer.priced(UNSWITCHED, self.options.time_limit)
        return self.pricer.without_switching(self.result) if priced is None else priced[1]

    def _check_grid(self) -> None:
        grid, data = self.pricer.problem.grid, self.result.data
        ids, known = [element_id(branch) for branch in grid.branches], data["branch"].to_numpy().tolist()
        for odd in sorted(set(ids) ^ set(known)):
            raise _changed(f"{odd} is in service in only one of them")
        if ids != known or list(grid.buses) != data["bus"].to_numpy().tolist():
            raise _changed("its buses differ, or the order of its rows")
        if len(grid.snapshots) != data.sizes["snapshot"]:
            raise _changed("its snapshots differ")

    def _check_branches(self) -> None:
        grid, data = self.pricer.problem_of(self.topology).grid, self.result.data
        for name, values, words in (
            ("susceptance", grid.susceptance, "reactance"),
            ("limit", grid.limit, "limit"),
            ("from_node", grid.from_node, "end"),
            ("to_node", grid.to_node, "end"),
        ):
            same = np.atleast_2d(np.isclose(values, data[name].to_numpy(), rtol=1e-6)).all(axis=0)
            if not same.all():
                raise _changed(f"{element_id(grid.branches[int(same.argmin())])} has another {words}")

    def _check_power_flow(self) -> None:
        """Ipopt need not end at the same optimum again, but the result's dispatch must give its flows."""
        data, scans = self.result.data, ac_scans(self.pricer.model, self.result)
        recorded = data["loading"].to_numpy()
        unknown = np.full(recorded.shape[1], np.nan)
        loading = np.array([unknown if scan is None else np.abs(scan.before.flow) for scan in scans])
        same = np.isclose(loading, recorded, rtol=_SAME_FLOW, atol=_SAME_FLOW * recorded.max(initial=0.0))
        same |= np.isinf(data["susceptance"].to_numpy())
        for _, branch in np.argwhere(~same):
            raise _changed(f"the result's dispatch now loads {data['branch'].to_numpy()[branch]} differently")

    def _check_cost(self) -> None:
        result, problem = self.result, self.pricer.problem
        cost = self.armed.cost(self.topology, self.options.time_limit)
        room = _SAME_COST * (abs(result.cost) + problem.dispatch.program.typical_cost)
        least, most = result.cost, result.cost
        if len(problem.dispatch.integers):  # neither commitment need be the best one
            least, most = result.bound - result.switching_cost, result.cost + 0.01 * abs(result.cost)
        if not least - room <= cost <= most + room:
            now = "is infeasible" if cost == math.inf else f"costs {cost:,.2f}, not {result.cost:,.2f}"
            raise _changed(f"the result's topology now {now}")


def _user_constraints(result: Result) -> Callable[..., Any] | Model | None:
    if not isinstance(result, Result):
        raise InputError(f"Expected the Result of run_ots or evaluate, not {type(result).__name__}.")
    if result.options is None:
        raise InputError(
            "The result does not record the options of one run, so its problem cannot be built again. "
            "Pass a result of run_ots or evaluate, such as evaluate(net, result) with the run's options."
        )
    if result.has_user_constraints and result not in USER_CONSTRAINTS:
        raise InputError(
            "The result was made with constraints of your own, which a stored or copied result does not "
            "hold. Pass the very result that the run returned, or run again."
        )
    return USER_CONSTRAINTS.get(result)


def _changed(difference: str) -> InputError:
    return InputError(
        f"The network is not the one that the result was made for: {difference}. Pass that network, "
        "before or after apply, or get a result for this one with evaluate(net, result)."
    )
