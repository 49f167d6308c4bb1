"""The calls that users make."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any

from pp_switching import pipeline
from pp_switching.adapters import host_of, journal
from pp_switching.core.grid import STATUS, Element, element_id
from pp_switching.core.options import CHOOSING_A_TOPOLOGY, Options
from pp_switching.core.values import branch_list, split_list
from pp_switching.errors import InputError, SwitchingError, warn
from pp_switching.formulation.standalone import complete_model
from pp_switching.holding import reporting_harm, run_held
from pp_switching.pipeline import marking_failure, read_options
from pp_switching.result import Result
from pp_switching.runtime.quiet import keeping_warning_filters, quietly

if TYPE_CHECKING:
    import linopy

_FROM_TIME_SERIES = ("run", "recycle", "only_v_results")


def run_ots(net: Any, **options: Any) -> Result:
    """Finds the branches to open that make the network cheapest to run, and writes result tables on it.

    Args:
        net: A pandapower net or a PyPSA Network. Its input data stays as it is.
        **options: Those below. A branch is a (table, label) pair, such as ``("line", 7)`` or
            ``("Line", "a")``, or its identifier or name. A list may be the path of a CSV file, and
            `contingencies`, `monitored` and `permitted` that of PowSyBl's JSON list or of an OpenRAO CRAC.
            An action is an opening, a closing or a split.

    Keyword Args:
        objective ("cost"): Or ``"redispatch"``, the cost of moving units from their set-points;
            ``"overload"``, the MW above the ratings with all units at their set-points; or ``"margin"``, the
            largest excess of any branch there, negative where all have room. The overload breaks its ties.
        overload_cost (None): The price of a MW of overload. Ratings may then be passed.
        hold_storage (False): With ``objective="redispatch"``, storage stays at its set-points and has no
            state of charge, so that it does not tie the snapshots together.
        keep_savings (None): A fraction. Return the fewest actions found that keep this share of the best
            savings.
        new_bridges (True): With False, no action may make a bridge of a branch that was none.
        max_open (None): At most this many actions. 0 gives a plain DC OPF.
        exact_open (None): Exactly this many actions, even if fewer would cost less.
        switchable (None): The branches that may be opened. By default those marked in a `switchable`
            column, where a table has one; else all in service, but for extendable ones.
        closable (None): Branches out of service or behind an open switch that may be put in, or ``"all"``.
        splittable (None): ``"all"`` or the labels of the buses that may be split into two busbars.
        max_splits (None): At most this many of the actions are splits.
        shiftable (None): ``"all"`` or the transformers whose phase shift may move. That is no action.
        permitted (None): The only actions allowed, each counted as one: a file, or a dict by name such as
            ``{"a": [("open", "L1")], "b": [("close", "S4")], "c": [("tap", "T2", 3)]}``.
        encoding (None): That of the lists' files, if it is not UTF-8.
        taps (None): Only for `evaluate`, which sets the taps as given.
        switching_cost (0): Charge for each action, in the objective's units.
        angle_limit (None): Limit on every bus angle, in radians, with no reference angle fixed.
        angle_diff_limit (None): Limit on the angle across each closed branch, in radians.
        reclose_angle_limit (None): Limit on the angle across the breaker of each opened branch, and of each
            closable one that stays open, in radians.
        network_angle_limits (None): Whether the network's own angle limits hold. By default they do where
            the host's optimisation enforces them.
        contingencies (None): ``"n-1"`` for every branch, or one of its circuits; ``"n-1-meshed"`` for every
            whole branch that is no bridge; or a list of branches, units and buses, in which a list is lost
            together. One dispatch holds after any one of these. What an outage cuts off is lost.
        propagate_faults (True): In a node-breaker model, an outage spreads to the nearest real breakers.
        distributed_slack (None): Whether generators share the imbalance and what an outage loses. By default
            they do on an operator's file.
        allow_new_overloads (False): With ``objective="overload"`` or `monitored`, whether an action may
            overload a branch that was within its limits.
        rating_factor (1): A factor on every rating, or a dict of factors by branch.
        tolerate_existing (None): A share of the rating. A branch that is above its limit in the unswitched
            grid with all in may keep that loading, plus this share.
        monitored (None): The branches, or (branch, contingency) pairs, to relieve. Every other limit may not
            be newly passed, or passed further.
        emergency_rating (None): Factor on the limits after an outage, or a dict of factors by branch. By
            default 1, or the emergency ratings of an operator's file.
        curative (0): At most this many actions after each contingency, chosen together with the preventive
            ones and the dispatch. `emergency_rating` holds until they are taken.
        curative_rating (None): Factor on the limits after the curative actions, also where none is taken, or
            a dict of factors by branch. With `curative` it is 1 by default.
        ac_check (False): Return the cheapest topology found that adds no violation in the host's AC power
            flow; ``stats["ac_check"]`` says what was rejected. A dict holds keywords of `check_ac`.
        power_flow (None): ``"dc"``, or ``"ac"`` for the limits, costs and prices of the AC grid. By default
            AC with ``objective="overload"`` on an operator's file. Other objectives need the extra `ac`.
        ac_limit (None): In AC, whether ratings limit the ``"current"`` or the apparent ``"power"``. By
            default what the host's loading means.
        reactive_limits (True): In an AC power flow, a generator at a reactive limit gives up its voltage.
        method ("auto"): ``"auto"`` searches, then proves. Or ``"search"``, ``"exact"``, ``"sequential"``.
        step (1): Actions added in each round of ``method="sequential"``.
        start (None): Where the search begins: branches to switch, a `Result`, or ``"previous"`` for the
            actions of the last result on the network.
        time_limit (60): Seconds of wall time for the whole call, or None.
        work_limit (None): A limit in LP solves and nodes, which gives the same answer on every run. It
            replaces the default `time_limit`.
        mip_gap (1e-4): Relative gap within which a topology counts as optimal.
        seed (0): For the search's random choices.
        threads (None): How many cores the search uses: by default two, where there are two, and one with
            `work_limit`. Further searches run in processes of their own.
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
    net: Any,
    opened: Iterable[Element] | Result = (),
    *,
    closed: Iterable[Element] = (),
    splits: Iterable[Any] = (),
    taps: Mapping[Element, Any] | None = None,
    **options: Any,
) -> Result:
    """The dispatch and the prices of a given topology, with the same tables and `Result` as `run_ots`.

    Args:
        net: A pandapower net or a PyPSA Network.
        opened: Branches to take out, as (table, label) pairs. Or a `Result`, whose preventive and curative
            actions are then priced on this network, with its options where you give no others. On an
            operator's file of another hour, its elements are found by their identifiers.
        closed: Branches that are out of service or behind an open switch, to put in.
        splits: Stations to split, as in `Result.splits`: each a dict with `bus` and `moved`.
        taps: By transformer, its tap position or, in PyPSA, its phase shift in degrees.
        **options: Those of `run_ots` that describe the dispatch, such as `snapshots` or `contingencies`.
            Transformers in `shiftable` that `taps` does not set are optimised. With `curative`, the best
            curative actions are chosen for the topology.
    """
    with marking_failure(net):
        _refuse_choices(options)
        if isinstance(opened, Result):
            if list(closed) or list(splits) or taps is not None:
                raise InputError(
                    "evaluate takes a result's actions as they are. Leave closed, splits and taps out."
                )
            return run_held(net, opened, options)
        options = pipeline.resolved(
            net, options | {"opened": opened, "closed": closed, "taps": taps, "splits": splits}
        )
        opened, closed = (branch_list(name, options.pop(name)) for name in ("opened", "closed"))
        taps = options.pop("taps")
        for branch in set(opened) & set(closed):
            raise InputError(f"{branch!r} is both opened and closed. Name it once.")
        stations = split_list(options.pop("splits"))
        named = {"closable": closed or None, "splittable": [split.bus for split in stations] or None}
        checked = replace(
            read_options(net, options | named), taps=taps if taps is not None and len(taps) else None
        )
        return pipeline.run(net, reporting_harm(checked), (*opened, *closed, *stations))


def _refuse_choices(options: Mapping[str, Any]) -> None:
    for name in CHOOSING_A_TOPOLOGY:
        if name in options:
            raise InputError(f"evaluate takes the topology as given, so {name} has no meaning. Use run_ots.")
    if options.get("ac_check"):
        raise InputError("evaluate takes the topology as given. Pass its result to check_ac instead.")


@keeping_warning_filters()
def build_model(net: Any, **options: Any) -> "EditableModel":
    """The linopy model of `run_ots`, to add constraints to before calling its `solve`."""
    with marking_failure(net):
        return EditableModel(net, read_options(net, options))


@keeping_warning_filters()
def apply(net: Any, result: Result, *, dispatch: bool | None = None, **where: Any) -> None:
    """Sets a result's statuses, splits, taps and set-points on the network, until `revert` takes them back.

    Args:
        net: The network that was solved, or a copy. Only this call and `revert` change input data.
        result: That of `run_ots` or `evaluate`.
        dispatch: With False, only the statuses, splits and taps are set, and the units may differ from those
            that were solved. In PyPSA, set-points bind a later ``n.optimize()``, so a warning says so unless
            you pass True.
        **where: Where a PyPSA result has a topology per snapshot, `snapshot=` says which one to set.
    """
    _check_result("apply", result)
    if dispatch not in (None, True, False):
        raise InputError(f"dispatch must be True or False, not {dispatch!r}.")
    host = host_of(net)
    before = {key: table.copy() for key, table in host.applied_tables(net).items()}
    host.apply(net, result, dispatch=None if dispatch is None else bool(dispatch), **where)
    holder = host.journal_holder(net)
    holder[journal.KEY] = journal.extended(
        holder.get(journal.KEY, ()), result, before, host.applied_tables(net)
    )


@keeping_warning_filters()
def revert(net: Any, result: Result) -> None:
    """Takes back what `apply` changed for this result, and removes the buses that it added.

    Whatever you have changed since then stays. Of several results, revert the latest first. Copies of a
    network know what `apply` replaced, but files do not: on a network that was saved and loaded, only the
    statuses, splits and taps go back, with a warning.
    """
    _check_result("revert", result)
    host, mark = host_of(net), journal.mark_of(result)
    holder = host.journal_holder(net)
    entries, tables = list(holder.get(journal.KEY, ())), host.applied_tables(net)
    if entries and entries[-1].result != mark:
        raise InputError(
            "This result is not the last one that was applied to the network. Revert that one first."
        )
    if not entries:
        unswitched, selection = host.as_solved(net, result)
        first = {"snapshot": result.data.indexes["snapshot"][0]} if selection else {}
        with quietly():  # refuses the result of another network
            host.apply(host.copy_network(unswitched), result, dispatch=False, **first)
        tables = host.applied_tables(unswitched)
        warn(
            "The network has no record that this result was applied, and a file keeps none. Its statuses, "
            "splits and taps are set as the run found them, but the set-points stay as they are."
        )
    while entries and entries[-1].result == mark:
        tables = entries.pop().undone(tables)
    host.restore(net, tables)
    holder[journal.KEY] = journal.Journal(entries)
    if not entries:
        del holder[journal.KEY]


def _check_result(call: str, result: object) -> None:
    if not isinstance(result, Result):
        raise InputError(f"{call} takes the Result of run_ots or evaluate, not {type(result).__name__}.")


class EditableModel:
    """What `build_model` returns: add constraints to its `model`, then call `solve`."""

    def __init__(self, net: Any, options: Options) -> None:
        self._model = model = pipeline.read(net, options)
        model.editable = True
        pipeline.refuse_combined(model.declared.permitted or ())
        model.generated = complete_model(self.model, model.problem, model.matrices.column_labels, options)

    @property
    def model(self) -> "linopy.Model":
        """The linopy model. Constraints added to it hold in the search, the proof and the prices.

        Solved directly, it knows `contingencies` only with `curative`, and leaves out constant costs.
        """
        return self._model.adapter.dispatch.model

    def status(self, branch: Element) -> "linopy.Variable":
        """The binary of a switchable branch: 1 where it is closed."""
        declared = self._model.declared
        if not declared.switchable[declared.grid.find_switchable([branch], "status")].all():
            raise InputError(f"{branch!r} has no status because it is not switchable. Add it to switchable.")
        return self.model.variables[STATUS].sel(branch=element_id(branch), drop=True)

    def solve(self) -> Result:
        """Does what `run_ots` does, with the added constraints. `time_limit` counts from here."""
        model = self._model
        with marking_failure(model.net):
            return pipeline.run(model.net, model.options, model=model)


def constant_cost(editable: EditableModel) -> float:
    """The part of the cost that the model's objective leaves out. For the studies; not public."""
    return editable._model.adapter.dispatch.constant_cost


def _run(net: Any, keywords: dict[str, Any]) -> Result:
    with marking_failure(net):
        return pipeline.run(net, read_options(net, keywords))
