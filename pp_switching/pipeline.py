"""One run, from top to bottom as the data flows.

network --read--> Model with its Problem --search, proof--> Topology and bound
        --confirm, price--> Result --write--> tables on the network
"""

import contextlib
import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import compress
from numbers import Real
from typing import Any, TypeGuard
from weakref import WeakKeyDictionary

import numpy as np

from pp_switching import migrations
from pp_switching.adapters import Adapter, Updatable, host_of
from pp_switching.adapters.elements import Elements
from pp_switching.adapters.identifiers import Identifiers, elements_in
from pp_switching.contingency.listing import no_longer_bridges, unswitched_bridges
from pp_switching.core.clock import Clock
from pp_switching.core.equipment import Split
from pp_switching.core.grid import Element, Solution, element_id
from pp_switching.core.incumbents import E
from pp_switching.core.limits import group_id
from pp_switching.core.objective import PowerFlow
from pp_switching.core.options import Options
from pp_switching.core.permitted import Permitted
from pp_switching.core.topology import Topology
from pp_switching.core.values import branch_list
from pp_switching.errors import InputError, SwitchingError, recording, refuse_all, warn
from pp_switching.formulation import build
from pp_switching.formulation.declare import SetPointsOf, declare
from pp_switching.formulation.naming import topology_named
from pp_switching.formulation.problem import Problem
from pp_switching.formulation.reconfigured import reconfigured
from pp_switching.formulation.update import same_model, update
from pp_switching.market.dataset import DatasetBuilder
from pp_switching.market.figures import contingency_id
from pp_switching.network.connectivity import Connectivity
from pp_switching.network.permitted import refuse_combined
from pp_switching.opf.ac.ipopt import check_installed
from pp_switching.proof.milp_solver import check_solver
from pp_switching.result import Result
from pp_switching.results.ac_check import CheckedInAc
from pp_switching.results.assembly import Priced, price, price_ac
from pp_switching.results.curative import curative_named
from pp_switching.results.model import Model
from pp_switching.runtime.quiet import quietly
from pp_switching.runtime.supervise import first_interrupt_stops, supervised
from pp_switching.runtime.threads import Caller, lasting_thread, one_blas_thread
from pp_switching.solve.ac_driver import ac_driver
from pp_switching.solve.curative_driver import AcCurativeDriver, CurativeDriver, DcCurativeDriver
from pp_switching.solve.dc_driver import DcDriver
from pp_switching.solve.driver import Driver
from pp_switching.solve.warm_start import WarmStart

_RATED = ("line", "trafo", "trafo3w", "impedance")  # pandapower's tables that may hold limits after an outage
_LISTS = ("contingencies", "switchable", "closable", "splittable", "shiftable", "snapshots")


Named = Sequence[Element | Split]
"""A topology as the user names it: the switched branches and the splits."""

# Kept beside the results and not in them, so that a result can always be pickled and stored.
USER_CONSTRAINTS: WeakKeyDictionary[Result, Callable[..., Any] | Model] = WeakKeyDictionary()


def run(net: Any, options: Options, given: Named | None = None, model: Model | None = None) -> Result:
    """A `given` topology is priced with no search. A `model` is the network, read already."""
    clock, searching = start_clocks(options)
    with first_interrupt_stops(searching), recording() as warned:
        model = read(net, options) if model is None else model.read_again()
        solution, result = _answer(model, clock, searching, given, True)
        model.adapter.write(solution, result)
        _warn_of_shared_breakers(model, result)
    result.warnings.extend(dict.fromkeys(warned))
    if given is not None:
        result.stats["evaluated"] = True
    return result


def _warn_of_shared_breakers(model: Model, result: Result) -> None:
    yard = model.declared.yard
    opened = [yard.grid.branch_index[element] for element in result.opened]
    for branch in (branch for branch in opened if yard.takes_more(branch, opened)):
        warn(
            f"{element_id(yard.grid.branches[branch])} has no breakers of its own. The result is for the "
            "grid without it alone, which no switching can make."
        )


def read(net: Any, options: Options, set_points: SetPointsOf | None = None) -> Model:
    adapter = host_of(net).read(net, options)
    declared = declare(adapter, options, set_points)
    adapter.add_user_constraints()
    return Model(net, options, adapter, declared)


@dataclass(frozen=True)
class _Chunk:
    warm: WarmStart
    call: Caller


class Runs:
    """One run after another on the windows of a series, each with what the last ones have built and found.

    The networks come from one `Template`, and are not changed afterwards. An updated problem is exactly the
    one that a full read would give, so only the runs of the same `chunk` bear on a result.
    """

    def __init__(self) -> None:
        self._last: Model | None = None
        self._build_dataset = DatasetBuilder()
        self._chunk: _Chunk | None = None

    @contextlib.contextmanager
    def chunk(self) -> Iterator[None]:
        """Within the block, each run starts from what those before it found."""
        # BLAS is limited once for all, as finding the libraries takes as long as several LPs.
        with one_blas_thread, lasting_thread() as call:
            self._chunk = _Chunk(WarmStart(), call)
            try:
                yield
            finally:
                self._chunk = None

    def run(
        self,
        net: Any,
        options: Options,
        clocks: tuple[Clock, Clock],
        given: Named | None,
        write: bool,
        held: Result | None = None,
    ) -> Result:
        """A result that is not written has no settlement, and no tables in its stats. See `Model.held`."""
        model, self._last = self._updated(net, options), None  # so that memory never holds two models
        model = model or read(net, options)
        model.held = held
        model.build_dataset, model.brief = self._build_dataset, not (write or options.ac_check)
        if model.problem.ac is None and _can_update(model.adapter):
            self._last = model
        solution, result = _answer(model, *clocks, given, False, self._chunk)
        if write:
            model.adapter.write(solution, result)
        return result

    def _updated(self, net: Any, options: Options) -> Model | None:
        """Such a `Model` stays in here, as its linopy model has the numbers of an earlier window."""
        if (last := self._last) is None:
            return None
        if not (_can_update(before := last.adapter) and same_model(last.options, options)):
            return None
        if (adapter := before.updated(net)) is None:
            return None
        if (new := update(last.declared, last.matrices, before.parameters(), adapter, options)) is None:
            return None
        model = Model(net, options, adapter, new[0])
        model.matrices = new[1]
        model.problem = build.problem_of(new[0], new[1], options, model.network_angles, last.problem)
        return model


def _can_update(adapter: Adapter) -> TypeGuard[Updatable]:
    return hasattr(adapter, "updated")


def _answer(
    model: Model,
    clock: Clock,
    searching: Clock,
    given: Named | None,
    frontier: bool,
    chunk: _Chunk | None = None,
) -> Priced:
    options = model.options
    solution, result = _solve(model, clock, searching, given, frontier, chunk)
    if options.keep_savings is not None and math.isnan(result.base_cost):
        warn(
            "keep_savings has no savings to keep, as the unswitched grid is infeasible. This is the best "
            "topology found."
        )
    if options.power_flow.is_ac:
        _warn_of_diverged_outages(result)
    for fault in result.new_faults:
        warn(f"After these actions, {fault}. check_security lists them.")
    if result.closed and result.outages is not None:
        _warn_of_former_bridges(solution, result.outages.bridges_left_out)
    if not model.network_angles:
        _warn_of_broken_angle_limits(solution)
    if not model.brief:
        names = Identifiers(model.net)
        named = elements_in(
            [result.opened, result.closed, result.splits, result.taps, result.stats["options"]]
        )
        result.identifiers.update({one: names.of(one) for one in named if names.name(one) is not None})
    constraints = model if model.editable else options.extra_functionality
    if constraints is not None:
        result = replace(result, has_user_constraints=True)
        USER_CONSTRAINTS[result] = constraints
    return solution, result


def _solve(
    model: Model,
    clock: Clock,
    searching: Clock,
    given: Named | None,
    frontier: bool,
    chunk: _Chunk | None = None,
) -> Priced:
    refuse_combined(model.declared.permitted or ())
    problem, options = model.problem, model.options
    starts = (
        []
        if options.start is None or given is not None
        else [_topology(problem, options.start, option="start")]
    )
    topology = None if given is None else _given(problem, given, options)

    def answer(driver: Driver[E], evaluate: Callable[[Topology], E]) -> E:
        job = partial(driver.solve, starts, frontier) if topology is None else partial(evaluate, topology)
        job = job if chunk is None or options.power_flow.is_ac else partial(chunk.call, job)
        return supervised(job, driver.found, clock, searching, options.progress)

    if problem.curative is not None and options.power_flow.is_ac:
        in_ac = AcCurativeDriver(problem, options, clock, searching)
        return price_ac(model, in_ac, answer(in_ac, partial(_evaluated, in_ac, model)))
    if problem.curative is not None:
        in_dc = DcCurativeDriver(problem, options, clock, searching)
        return price(model, in_dc, answer(in_dc, partial(_evaluated, in_dc, model)))
    if options.power_flow.is_ac:
        ac = ac_driver(problem, options, clock, searching)
        return price_ac(model, ac, answer(ac, ac.evaluate))
    if options.ac_check and topology is None:
        checked = CheckedInAc(model, clock, searching)
        dc = DcDriver(problem, options, clock, checked.fallback.search_clock)
        job = partial(dc.solve, starts, False)
        optimum = supervised(job, dc.found, clock, dc.searching, options.progress)
        return checked.answer(price(model, dc, optimum), dc.found)
    dc = DcDriver(problem, options, clock, searching, None if chunk is None else chunk.warm)
    return price(model, dc, answer(dc, partial(dc.evaluate, set_taps=True)))


def _evaluated(driver: CurativeDriver[E], model: Model, topology: Topology) -> E:
    """With the curative actions of `Model.held`, or else the best for the topology."""
    curative = None if model.held is None else curative_named(model.problem, model.held)
    opf = driver.curative_opf(topology := driver.with_taps_set(topology))
    for number, steps in (curative or {}).items():
        if opf.allowed(number, steps) is None:
            lost = group_id(opf.contingencies.listed[number].elements)
            raise InputError(
                f"The curative actions after the outage of {lost} "
                "cannot be taken in this network, or would cut off a bus. Find others with run_ots."
            )
    return driver.evaluate_strategy(topology, curative)


def _given(problem: Problem, actions: Named, options: Options) -> Topology:
    topology = _topology(problem, actions, taps=options.taps)
    split = reconfigured(problem, topology)
    statuses = split.rules.decisions.statuses(topology)
    outages = split.contingencies.of_branch >= 0 if split.contingencies else None
    split.connectivity.refuse_islanding(split.grid, statuses, outages, options.new_bridges)
    return topology


def _topology(problem: Problem, actions: Iterable[Any], **keywords: Any) -> Topology:
    splits = [action for action in actions if isinstance(action, Split)]
    return topology_named(problem, [action for action in actions if action not in splits], splits, **keywords)


def resolved(net: Any, keywords: Mapping[str, Any], as_flags: bool = False) -> dict[str, Any]:
    """With pairs in place of files, identifiers and names. All their faults are named at once."""
    given = dict(keywords)
    elements = Elements(net, given.pop("encoding", None), as_flags)
    found = elements.resolved(given)
    if elements.faults:
        try:  # what is wrong with the other elements shows only in the grid
            with quietly():
                lists = {name: found[name] for name in _LISTS if name in found}
                read(net, read_options(net, lists | {"objective": "overload"}))  # which needs no costs
        except SwitchingError as error:
            elements.faults.append(str(error))
    refuse_all(elements.faults)
    return _with_equipment(found)


def _with_equipment(keywords: dict[str, Any]) -> dict[str, Any]:
    """The options that make the adapter read all that `permitted` may use. A list that is given stays."""
    if not isinstance(permitted := keywords.get("permitted"), Permitted):
        return keywords
    has_switches = any(table == "switch" for table, _ in permitted.elements("open", "close"))
    needed = {"closable": bool(permitted.elements("close")), "splittable": has_switches}
    given, taps = keywords.get("shiftable"), permitted.elements("tap")
    if given is not None and not isinstance(given, str):
        taps = [element for element in taps if element in branch_list("shiftable", given)]
    equipment = {name: "all" for name, wanted in needed.items() if wanted and keywords.get(name) is None}
    others = {name: value for name, value in keywords.items() if name != "shiftable"}
    return others | equipment | ({"shiftable": taps} if taps else {})


def _usual_power_flow(net: Any, keywords: Mapping[str, Any]) -> PowerFlow:
    """AC at a fixed dispatch on an operator's file, unless an option is given that only DC has."""
    if not getattr(net, "origin_format", None):
        return PowerFlow.DC
    in_dc = {
        name: value for name, value in keywords.items() if name not in ("power_flow", "ac_limit", "start")
    }
    options = Options.from_keywords(in_dc)
    return PowerFlow.AC if options.objective.fixed_dispatch and options.works_in_ac else PowerFlow.DC


def read_options(net: Any, keywords: Mapping[str, Any]) -> Options:
    """Checked and `resolved`, and with `start` as branches where it was a `Result` or ``"previous"``."""
    if "taps" in keywords:
        raise InputError("taps belongs to evaluate. To let a run choose tap positions, pass shiftable.")
    keywords = resolved(net, keywords)
    keywords["power_flow"] = keywords.get("power_flow") or _usual_power_flow(net, keywords)
    start, may_split = keywords.get("start"), keywords.get("splittable") is not None
    if isinstance(start, str) and start == "previous":
        options = Options.from_keywords({**keywords, "start": None})
        options = replace(options, start=host_of(net).previous_topology(net, options))
    else:
        if isinstance(start, Result):
            keywords = {**keywords, "start": start.opened + start.closed + start.splits * may_split}
        options = Options.from_keywords(keywords)
    if (
        isinstance(rating := options.emergency_rating, Real)
        and rating == 1
        and not hasattr(net, "origin_format")
        and not any("nminus1" in str(name) for table in _RATED for name in getattr(net, table, ()))
    ):
        options = replace(options, emergency_rating=None)  # the same, and so in the digests of release 0.1
    check_solver(options)
    check_installed(options)
    return options


def continued_outages(net: Any, options: Options, power_flow: PowerFlow, path: object) -> Any:
    """`migrations.continued_outages`, with what that needs to know of the network."""
    idle, bridges = set[str](), list[Element]()
    if options.contingencies is not None or options.objective.uses_set_points:
        first = net.snapshots[:1] if hasattr(net, "snapshots") else None
        with quietly():
            adapter = host_of(net).read(net, replace(options, snapshots=first, extra_functionality=None))
        if options.distributed_slack is None and not adapter.schedule().distributed:
            idle.add("distributed_slack")
        if not adapter.switchgear().switches.unprotected.any():
            idle.add("propagate_faults")
        grid = adapter.grid
        is_bridge = unswitched_bridges(grid, Connectivity.of(grid, False))
        meshed = {grid.whole.get(branch, branch) for branch in compress(grid.branches, ~is_bridge)}
        bridges = [branch for branch in grid.branches if grid.whole.get(branch, branch) not in meshed]
    return migrations.continued_outages(path, options, power_flow, idle, bridges)


def with_taps_held(net: Any, options: Options) -> Options:
    """The options of the unswitched grid. Left out of `shiftable`, a continuous shift would be the host's."""
    options = options.without_curative()
    if options.shiftable is None and not options.taps:
        return options
    shifters = read(net, options).declared.shifters
    held = {shifter.element: shifter.standing for shifter in shifters if not shifter.has_taps}
    return replace(options, shiftable=None, taps=held or None)


def start_clocks(options: Options) -> tuple[Clock, Clock]:
    """One for the whole call, and one for the search within it, which Ctrl-C and `work_limit` stop."""
    clock = Clock(options.time_limit)
    return clock, Clock(work=options.work_limit, whole=clock)


@contextlib.contextmanager
def marking_failure(net: Any) -> Iterator[None]:
    """Earlier results stay on the network, but must not pass for this call's."""
    host = host_of(net)
    try:
        with recording():  # for `Result.warnings`, from the reading of the options on
            yield
    except BaseException:
        host.mark_failed(net)
        raise


def _warn_of_broken_angle_limits(solution: Solution) -> None:
    grid = solution.grid
    across = solution.angle[:, grid.from_node] - solution.angle[:, grid.to_node]
    beyond = np.maximum(across - grid.angle_range[1], grid.angle_range[0] - across)
    beyond = np.where(solution.closed, beyond, 0.0)
    if len(broken := np.flatnonzero((beyond > 1e-6).any(axis=0))):
        worst = element_id(grid.branches[int(beyond.max(axis=0).argmax())])
        warn(
            f"The result breaks the network's own angle limits on {len(broken)} of its branches, "
            f"most on {worst} (by {math.degrees(beyond.max()):.2f} degrees). "
            "Pass network_angle_limits=True to enforce them."
        )


def _warn_of_former_bridges(solution: Solution, left_out: list[Element]) -> None:
    if len(found := np.flatnonzero(no_longer_bridges(solution.grid, solution.closed, left_out).any(axis=0))):
        names = ", ".join(element_id(solution.grid.branches[index]) for index in found[:10])
        warn(
            f"The answer's figures leave out the outage of {names}{' and more' * (len(found) > 10)}. Each "
            "is a bridge of the unswitched grid, but lies in a loop after the answer's closings, so its loss "
            "can now overload other branches. check_security and --check-security take these outages."
        )


def _warn_of_diverged_outages(result: Result) -> None:
    outages = result.checked_outages
    if len(diverged := outages["outage"][outages["check"] == "diverged"].unique()):
        first = contingency_id(diverged[0])
        flows = (
            "lacks their flows"
            if result.objective.fixed_dispatch
            else "has only a linear estimate of their flows"
        )
        warn(
            f"The AC power flow does not converge after {len(diverged)} of the contingencies, such as "
            f"{first}. The voltage may collapse there, and the result {flows}. See result.checked_outages."
        )
