"""The calls that users make."""

from collections.abc import Iterable
from typing import Any

from pp_switching.adapters import host_of
from pp_switching.errors import InputError, SwitchingError
from pp_switching.grid import Element
from pp_switching.model import SwitchingModel, marking_failure
from pp_switching.options import Options, branch_list
from pp_switching.result import Result
from pp_switching.solve.clock import Clock
from pp_switching.solve.supervise import first_interrupt_stops

_FROM_TIME_SERIES = ("run", "recycle", "only_v_results")
_CHOOSING_A_TOPOLOGY = ("max_open", "exact_open", "switchable", "closable", "method", "step", "start")
_CHOOSING_A_TOPOLOGY += ("topology", "change_cost", "max_changes", "min_duration", "initial_open")


def run_ots(net: Any, **options: Any) -> Result:
    """Finds the branches to open that make the network cheapest to run, and writes result tables on it.

    Args:
        net: A pandapower net or a PyPSA Network. Its input data stays as it is.
        **options: See docs/options.md.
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
        for branch in set(opened) & set(closed):
            raise InputError(f"{branch!r} is both opened and closed. Name it once.")
        return _run(net, {**options, "closable": closed or None}, (*opened, *closed))


def build_model(net: Any, **options: Any) -> SwitchingModel:
    """The linopy model of `run_ots`, to add constraints to before calling its `solve`."""
    with marking_failure(net):
        built = SwitchingModel(net, _checked(net, options))
        built._write_switching_rows()
        return built


def apply(net: Any, result: Result, **where: Any) -> None:
    """Sets the statuses and set-points of a result on the network. No other call changes input data.

    Where a PyPSA result has a topology per snapshot, `snapshot=` says which one to set.
    """
    if not isinstance(result, Result):
        raise InputError(f"apply takes the Result of run_ots or evaluate, not {type(result).__name__}.")
    host_of(net).apply(net, result, **where)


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
            solution, result = built._solve(clock, searching, given)
            built._adapter.write(solution, result)
        return result
