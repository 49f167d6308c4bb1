"""The steps of one run, which the public calls, the studies and each window of a series share."""

import contextlib
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

from pp_switching.core.grid import Element, Solution
from pp_switching.core.options import Options
from pp_switching.core.result import Result
from pp_switching.hosts import host_of
from pp_switching.model import SwitchingModel
from pp_switching.operation.fallback import solve_with_ac_check
from pp_switching.operation.origin import remember
from pp_switching.runtime.clock import Clock


@contextlib.contextmanager
def marking_failure(net: Any) -> Iterator[None]:
    """Earlier results stay on the network, but must not pass for this call's."""
    host = host_of(net)
    try:
        yield
    except BaseException:
        host.mark_failed(net)
        raise


def read_options(net: Any, keywords: Mapping[str, Any]) -> Options:
    """Checked, and with `start` as branches where it was a `Result` or ``"previous"``."""
    start = keywords.get("start")
    if isinstance(start, str) and start == "previous":
        keywords = {**keywords, "start": host_of(net).previous_topology(net)}
    elif isinstance(start, Result):
        keywords = {**keywords, "start": start.opened + start.closed}
    return Options.from_keywords(keywords)


def start_clocks(options: Options) -> tuple[Clock, Clock]:
    """One for the whole call, and one for the search within it, which Ctrl-C and `work_limit` stop."""
    clock = Clock(options.time_limit)
    return clock, Clock(work=options.work_limit, whole=clock)


def answer(
    built: SwitchingModel,
    clock: Clock,
    searching: Clock,
    given: Iterable[Element] | None = None,
    *,
    edited: bool = False,
) -> tuple[Solution, Result]:
    """The answer under every option, not yet written on the network.

    `given` branches are switched with no search. `edited` says that the user may have added rows to `built`.
    """
    if built.options.ac_check and given is None:
        solution, result = solve_with_ac_check(built, clock, searching)
    else:
        solution, result = built.solve(clock, searching, given)
    remember(result, built.options, built if edited else None)
    return solution, result
