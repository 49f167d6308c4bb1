"""The calls that users make."""

from collections.abc import Iterable
from typing import Any

from pp_switching.adapters import host_of
from pp_switching.errors import InputError, SwitchingError
from pp_switching.grid import Element, Solution
from pp_switching.model import SwitchingModel, marking_failure
from pp_switching.operation.fallback import solve_with_ac_check
from pp_switching.operation.origin import remember
from pp_switching.options import Options, branch_list
from pp_switching.result import Result
from pp_switching.solve.clock import Clock
from pp_switching.solve.supervise import first_interrupt_stops

_FROM_TIME_SERIES = ("run", "recycle", "only_v_results")
_CHOOSING_A_TOPOLOGY = ["max_open", "exact_open", "switchable", "closable", "method", "step", "start"]
_CHOOSING_A_TOPOLOGY += ["topology", "change_cost", "max_changes", "min_duration", "initial_open"]


def run_ots(net: Any, **options: Any) -> Result:
    """Finds the branches to open that make the network cheapest to run, and writes result tables on it.

    Args:
        net: A pandapower net or a PyPSA Network. Its input data stays as it is.
        **options: Those below. A branch is a (table, label) pair, such as ``("line", 7)`` or
            ``("Line", "a")``. An action is an opening or a closing.

    Keyword Args:
        max_open (None): At most this many actions. 0 gives a plain DC OPF.
        exact_open (None): Exactly this many actions, even if fewer would cost less.
        switchable (None): The branches that may be opened. By default those marked in a `switchable`
            column, where a table has one; else all in service, but for extendable ones.
        closable (None): Branches out of service or behind an open switch that may be put in.
        switching_cost (0): Charge for each branch switched, in the objective's units.
        angle_limit (None): Limit on every bus angle, in radians, with no reference angle fixed.
        angle_diff_limit (None): Limit on the angle across each closed branch, in radians.
        reclose_angle_limit (None): Limit on the angle across the breaker of each opened branch, and of each
            closable one that stays open, in radians.
        network_angle_limits (None): Whether the network's own angle limits hold. By default they do where
            the host's optimisation enforces them.
        contingencies (None): ``"n-1"`` or a list of branches. One dispatch holds after the loss of any one.
        emergency_rating (1.0): Factor on the limits after an outage, or a dict of factors by branch.
        ac_check (False): Return the cheapest topology found that adds no violation in the host's AC power
            flow; ``stats["ac_check"]`` says what was rejected. A dict holds keywords of `check_ac`.
        method ("auto"): ``"auto"`` searches, then proves. Or ``"search"``, ``"exact"``, ``"sequential"``.
        step (1): Actions added in each round of ``method="sequential"``.
        start (None): Where the search begins: branches to switch, a `Result`, or ``"previous"`` for the last
            result on the network.
        time_limit (60): Seconds of wall time for the whole call, or None.
        work_limit (None): A limit in LP solves and nodes, which gives the same answer on every run. It
            replaces the default `time_limit`.
        mip_gap (1e-4): Relative gap within which a topology counts as optimal.
        seed (0): For the search's random choices.
        threads (None): By default two, where there are two cores. One with `work_limit`.
        solver_name ("highs"): Any MILP solver of linopy's, for the proof.
        solver_options (None): A dict of that solver's options.
        progress (None): Whether to show a bar. By default in a terminal or a notebook.
        snapshots (None): PyPSA: the snapshots to solve. By default all.
        extra_functionality (None): PyPSA: a function of the network and the snapshots that adds constraints.
        transmission_losses (False): As in PyPSA's ``optimize``.
        multi_investment_periods (False): As in PyPSA's ``optimize``.
        linearized_unit_commitment (False): As in PyPSA's ``optimize``.
        topology ("shared"): One topology for all snapshots, or ``"per_snapshot"``, which the rest need.
        change_cost (0): Charge for each change of a status from one snapshot to the next.
        max_changes (None): At most this many such changes in all.
        min_duration (1): Snapshots for which a changed status must stay.
        initial_open (None): The branches that are switched before the first snapshot.

    Raises:
        InputError: The network or an option is wrong, or cannot be modelled.
        InfeasibleError: No allowed topology has a feasible dispatch.
        NoSolutionError: The run ended before it found one, or one that passes `ac_check`.
    """
    if "run" not in options:
        return _run(net, options)
    try:
        return _run(net, {name: value for name, value in options.items() if name not in _FROM_TIME_SERIES})
    except SwitchingError as error:
        raise host_of(net).as_host_error(error) from None


def evaluate(
    net: Any, opened: Iterable[Element] = (), *, closed: Iterable[Element] = (), **options: Any
) -> Result:
    """The dispatch and the prices of a given topology, with the same tables and `Result` as `run_ots`.

    Args:
        net: A pandapower net or a PyPSA Network.
        opened: Branches to take out, as (table, label) pairs.
        closed: Branches that are out of service or behind an open switch, to put in.
        **options: Those of `run_ots` that describe the dispatch, such as `snapshots` or `contingencies`.
    """
    with marking_failure(net):
        opened, closed = branch_list("opened", opened), branch_list("closed", closed)
        for name in _CHOOSING_A_TOPOLOGY:
            if name in options:
                raise InputError(
                    f"evaluate takes the topology as given, so {name} has no meaning. Use run_ots."
                )
        if options.get("ac_check"):
            raise InputError("evaluate takes the topology as given. Pass its result to check_ac instead.")
        for branch in set(opened) & set(closed):
            raise InputError(f"{branch!r} is both opened and closed. Name it once.")
        return _run(net, {**options, "closable": closed or None}, (*opened, *closed))


def build_model(net: Any, **options: Any) -> "EditableModel":
    """The linopy model of `run_ots`, to add constraints to before calling its `solve`."""
    with marking_failure(net):
        built = EditableModel(net, _checked(net, options))
        built._write_switching_rows()
        return built


def apply(net: Any, result: Result, **where: Any) -> None:
    """Sets the statuses and set-points of a result on the network. No other call changes input data.

    Where a PyPSA result has a topology per snapshot, `snapshot=` says which one to set.
    """
    if not isinstance(result, Result):
        raise InputError(f"apply takes the Result of run_ots or evaluate, not {type(result).__name__}.")
    host_of(net).apply(net, result, **where)


class EditableModel(SwitchingModel):
    """What `build_model` returns: add constraints to its `model`, then call `solve`."""

    def solve(self) -> Result:
        """Does what `run_ots` does, with the added constraints. `time_limit` counts from here."""
        clock = Clock(self._options.time_limit)
        searching = Clock(work=self._options.work_limit, whole=clock)
        with marking_failure(self._net), first_interrupt_stops(searching):
            solution, result = _solve(self, clock, searching)
            self._adapter.write(solution, result)
            return result


def _solve(
    built: SwitchingModel, clock: Clock, searching: Clock, given: Iterable[Element] | None = None
) -> tuple[Solution, Result]:
    """The answer under every option, not yet written on the network."""
    if built._options.ac_check and given is None:
        solution, result = solve_with_ac_check(built, clock, searching)
    else:
        solution, result = built._solve(clock, searching, given)
    remember(result, built._options, built if isinstance(built, EditableModel) else None)
    return solution, result


def _checked(net: Any, keywords: dict[str, Any]) -> Options:
    if isinstance(keywords.get("start"), str) and keywords["start"] == "previous":
        keywords = {**keywords, "start": host_of(net).previous_topology(net)}
    elif isinstance(start := keywords.get("start"), Result):
        keywords = {**keywords, "start": start.opened + start.closed}
    return Options.from_keywords(keywords)


def _run(net: Any, keywords: dict[str, Any], given: Iterable[Element] | None = None) -> Result:
    with marking_failure(net):
        options = _checked(net, keywords)
        clock = Clock(options.time_limit)
        searching = Clock(work=options.work_limit, whole=clock)
        with first_interrupt_stops(searching):
            built = SwitchingModel(net, options)
            solution, result = _solve(built, clock, searching, given)
            built._adapter.write(solution, result)
        return result
