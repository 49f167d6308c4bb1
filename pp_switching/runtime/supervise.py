"""The progress bar and Ctrl-C, in the thread that the user called from."""

import contextlib
import math
import signal
import sys
import threading
from collections.abc import Callable, Iterator
from concurrent import futures

from tqdm.auto import tqdm

from pp_switching.core.clock import Clock
from pp_switching.core.incumbents import Incumbents
from pp_switching.runtime.quiet import keeping_warning_filters
from pp_switching.runtime.threads import Outcome, in_thread, one_blas_thread

_REFRESH = 0.1


@contextlib.contextmanager
def first_interrupt_stops(clock: Clock) -> Iterator[None]:
    """The first Ctrl-C only stops the clock, wherever it arrives; a second one raises as usual.

    The block is a whole run, and leaves the signal handler and the warning filters as it found them.
    """
    in_charge = threading.current_thread() is threading.main_thread()

    def stop(*_: object) -> None:
        signal.signal(signal.SIGINT, signal.default_int_handler)
        clock.stop()

    with keeping_warning_filters(), contextlib.ExitStack() as undo:
        if in_charge and signal.getsignal(signal.SIGINT) is signal.default_int_handler:
            undo.callback(signal.signal, signal.SIGINT, signal.default_int_handler)
            signal.signal(signal.SIGINT, stop)
        yield


def supervised(
    job: Callable[[], Outcome], found: Incumbents, clock: Clock, searching: Clock, progress: bool | None
) -> Outcome:
    """Runs the job in a thread of its own, so that this one stays free for signals."""
    total = clock.elapsed + clock.seconds_left
    layout = (
        "{desc} {bar} {n:.0f}/{total:.0f} s{postfix}" if math.isfinite(total) else "{desc} {n:.0f} s{postfix}"
    )
    shown = wants_bar(progress)
    # The dense products here are small: more BLAS threads would only compete with the searches.
    with one_blas_thread, contextlib.ExitStack() as stack:
        if shown:
            bar = stack.enter_context(
                tqdm(
                    desc="Switching",
                    total=total if math.isfinite(total) else None,
                    bar_format=layout,
                    leave=False,
                )
            )
        future = in_thread(job)
        while not future.done():
            try:
                futures.wait([future], _REFRESH)
                if shown:
                    bar.n = min(clock.elapsed, total)
                    bar.set_postfix_str(_progress(found))
            except KeyboardInterrupt:
                if searching.was_stopped:
                    clock.stop()
                    raise
                searching.stop()
        return future.result()


def _progress(found: Incumbents) -> str:
    if (best := found.best) is None:
        return "nothing feasible yet"
    if not math.isfinite(found.bound) or not best.objective:
        return f"cost {best.cost:,.2f}"
    return f"cost {best.cost:,.2f}, gap {max(best.objective - found.bound, 0) / abs(best.objective):.2%}"


def wants_bar(progress: bool | None) -> bool:
    if progress is not None:
        return bool(progress)
    return "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
