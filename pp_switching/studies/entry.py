"""One entry of a study, the job that makes it, and the options that the job is given."""

import contextlib
import math
import numbers
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

from pp_switching import pipeline
from pp_switching.adapters import host_of
from pp_switching.api import evaluate, run_ots
from pp_switching.core.grid import Element
from pp_switching.core.objective import Objective, PowerFlow
from pp_switching.core.options import CHOOSING_A_TOPOLOGY, Options
from pp_switching.errors import InfeasibleError, InputError, NoSolutionError, SwitchingWarning
from pp_switching.result import Result
from pp_switching.runtime.quiet import ignoring

INFEASIBLE, NO_SOLUTION = "infeasible", "no solution"
UNSWITCHED = "unswitched"


@dataclass(frozen=True, eq=False)
class Entry:
    """One priced topology. The interface and the files call it a case; in the code, that is a test grid."""

    name: str
    reference: str  # the entry that changes are measured from
    job: str = ""
    group: str = ""  # entries of a group are read in order, each against the one before
    budget: float = math.nan
    setting: float = math.nan  # what the study varies, where that is a number other than the budget
    result: Result | None = None
    failure: str = ""  # INFEASIBLE or NO_SOLUTION where there is no result
    message: str = ""

    @property
    def outcome(self) -> str:
        return self.failure if self.result is None else self.result.status

    @property
    def objective(self) -> float:
        return math.inf if self.result is None else self.result.cost + self.result.switching_cost

    @property
    def actions(self) -> list[Any]:
        """Branches and splits, as `start` takes them."""
        return [] if self.result is None else actions_of(self.result)

    @property
    def label(self) -> str:
        """The name without the group."""
        return self.name.removeprefix(f"{self.group}, ")


def actions_of(result: Result) -> list[Any]:
    return [*result.opened, *result.closed, *result.splits]


def whole_taps(result: Result) -> dict[Element, Any] | None:
    """Of a run. A continuous shift is part of the dispatch, and is chosen anew with it."""
    return result.taps if "taps" in result.stats["history"] else None


@dataclass(frozen=True)
class Variant:
    """How a job's network differs from the user's."""

    load_factor: float = 1.0
    generators: tuple[Element, ...] = ()
    cost_factor: float = 1.0
    unrated: bool = False

    def of(self, net: Any) -> Any:
        host = host_of(net)
        copy = host.copy_network(net)
        if self.load_factor != 1:
            host.scale_loads(copy, self.load_factor)
        if self.generators:
            host.scale_costs(copy, self.generators, self.cost_factor)
        if self.unrated:
            host.lift_limits(copy)
        return copy


def solve_once(net: Any, job: "Job", earlier: list[Entry]) -> list[Entry]:
    """One `run_ots`, from the topology of the last earlier entry that has one."""
    options = dict(job.options)
    for entry in earlier:
        if entry.actions:
            options["start"] = entry.actions
    return [job.entry(run_ots(net, **options))]


def run_unswitched(net: Any, options: Mapping[str, Any]) -> Result:
    """With the options of `for_unswitched`, but no tap moved and no curative action, as in `base_cost`."""
    if options.get("shiftable") is None and not options.get("curative"):
        return run_ots(net, **options)
    return pipeline.run(net, pipeline.with_taps_held(net, pipeline.read_options(net, options)))


def solve_unswitched(net: Any, job: "Job", _: list[Entry]) -> list[Entry]:
    return [job.entry(run_unswitched(net, job.options))]


@dataclass(frozen=True, eq=False)
class Job:
    """The unit of work that is handed to a worker, and that a resumed study does not repeat."""

    name: str
    options: Mapping[str, Any]
    reference: str
    group: str = ""
    budget: float = math.nan
    setting: float = math.nan
    variant: Variant = Variant()
    solve: Callable[[Any, "Job", list[Entry]], list[Entry]] = solve_once
    parameters: Mapping[str, Any] = field(default_factory=dict)  # for `solve`
    after: tuple[str, ...] = ()  # jobs whose entries `solve` is given
    must_wait: bool = False  # those entries are needed, and not just a good start
    neighbours: tuple[str, ...] = ()  # jobs that differ only in `max_open`, whose topologies and bounds count

    def entry(self, result: Result | None, **changes: Any) -> Entry:
        blank = Entry(self.name, self.reference, self.name, self.group, self.budget, self.setting, result)
        return replace(blank, **changes)

    def run(self, net: Any, earlier: list[Entry]) -> list[Entry]:
        try:
            expected = ignoring("(?i).*(no branch|angle) limits", SwitchingWarning)
            with expected if self.variant.unrated else contextlib.nullcontext():
                return self.solve(self.variant.of(net), self, earlier)
        except (InfeasibleError, NoSolutionError) as error:
            failure = INFEASIBLE if isinstance(error, InfeasibleError) else NO_SOLUTION
            return [self.entry(None, failure=failure, message=str(error))]

    def priced(
        self,
        net: Any,
        opened: list[Element],
        closed: list[Element],
        bound: float,
        splits: Iterable[Any] = (),
        taps: Mapping[Element, Any] | None = None,
        **stats: Any,
    ) -> Result:
        """A topology that a run passed through, with that run's bound and not the evaluation's own."""
        options = for_evaluation(self.options)
        result = unless_interrupted(evaluate(net, opened, closed=closed, splits=splits, taps=taps, **options))
        result.stats.update(stats)
        self.set_bound(result, bound)
        return result

    def set_bound(self, result: Result, bound: float) -> None:
        """Gives a result a bound from another run, and the status that follows from it."""
        # In place, as the operating checks find a result's own constraints by its identity.
        objective = result.cost + result.switching_cost
        unknown = math.nan if result.power_flow.is_ac else -math.inf
        object.__setattr__(result, "bound", unknown if math.isnan(bound) else min(bound, objective))
        is_proven = result.gap <= self.options.get("mip_gap", Options.mip_gap)
        object.__setattr__(result, "status", "optimal" if is_proven else "feasible")


def unswitched_job(options: dict[str, Any]) -> Job:
    return Job(UNSWITCHED, for_unswitched(options), UNSWITCHED, budget=0, solve=solve_unswitched)


def unless_interrupted(result: Result) -> Result:
    """Ctrl-C makes a run return its best so far, which is not the entry that was asked for."""
    if result.stats.get("interrupted"):
        raise KeyboardInterrupt
    return result


def without(options: Mapping[str, Any], *names: str) -> dict[str, Any]:
    return {name: value for name, value in options.items() if name not in names}


def for_evaluation(options: Mapping[str, Any]) -> dict[str, Any]:
    """The options that `evaluate` takes."""
    return without(options, *CHOOSING_A_TOPOLOGY, "ac_check")


def for_unswitched(options: Mapping[str, Any]) -> dict[str, Any]:
    """The options of a run that switches nothing, but has the same branches as one that does.

    They keep `shiftable`, so only `run_unswitched` leaves the taps where they stand.
    """
    return {**for_evaluation(options), "closable": options.get("closable"), "max_open": 0}


def positive_numbers(name: str, values: Iterable[float]) -> list[float]:
    """In the order given, each once."""
    listed = list(values) if isinstance(values, Iterable) and not isinstance(values, str) else []
    if not listed:
        raise InputError(f"{name} must be a list of numbers above 0, not {values!r}.")
    for value in listed:
        if not isinstance(value, numbers.Real) or not 0 < float(value) < math.inf:
            raise InputError(f"{name} takes numbers above 0, not {value!r}.")
    return list(dict.fromkeys(float(f"{value:.10g}") for value in listed))


def require_one_topology(study: str, options: Mapping[str, Any]) -> None:
    if options.get("topology") == "per_snapshot":
        raise InputError(
            f'{study} follows one topology for all snapshots. Leave topology="per_snapshot" out.'
        )


def require_cost_objective(study: str, objective: str | None, reason: str) -> None:
    if objective is not None and objective in list(Objective) and not Objective(objective).settles_market:
        raise InputError(
            f'{study} does not work with objective="{objective}", {reason}. Leave objective out.'
        )


def is_ac(options: Mapping[str, Any]) -> bool:
    return options.get("power_flow") == PowerFlow.AC


def refuse_options(study: str, options: Mapping[str, Any], *names: str) -> None:
    for name in names:
        if options.get(name) is not None:
            raise InputError(f"{study} does not work together with {name}. Leave it out, or use sweep.")


def refuse_keep_savings(study: str, options: Mapping[str, Any]) -> None:
    if options.get("keep_savings") is not None:
        raise InputError(
            f"{study} follows the best topologies found, from which keep_savings would take actions away. "
            "Leave keep_savings out, and limit the actions with max_open."
        )
