"""How the snapshots are cut into windows and chunks. It is the same for every executor."""

import math
from dataclasses import dataclass
from typing import Any

from pp_switching.core.options import Options
from pp_switching.core.values import whole_number
from pp_switching.errors import InputError, warn

_SNAPSHOTS_PER_CHUNK = 24
_FEWEST_CHUNKS = 8


@dataclass(frozen=True)
class Window:
    """Positions of snapshots: ``start:stop`` are kept, and ``stop:end`` only looked ahead to."""

    number: int
    start: int
    stop: int
    end: int


@dataclass(frozen=True)
class Plan:
    """A chunk is a run of windows that one worker solves in order, and that is stored as one file."""

    snapshot_count: int
    window: int
    overlap: int
    rolling: bool
    chunk: int

    @property
    def window_count(self) -> int:
        return math.ceil(self.snapshot_count / self.window)

    @property
    def chunk_count(self) -> int:
        return math.ceil(self.window_count / self.chunk)

    def windows(self, chunk: int) -> list[Window]:
        last = self.snapshot_count
        return [
            Window(
                number,
                number * self.window,
                min((number + 1) * self.window, last),
                min((number + 1) * self.window + self.overlap, last),
            )
            for number in range(chunk * self.chunk, min((chunk + 1) * self.chunk, self.window_count))
        ]


def make_plan(snapshot_count: int, window: Any, overlap: Any, rolling: Any, chunk: Any) -> Plan:
    if rolling not in (True, False):
        raise InputError(
            f"rolling must be True or False, not {rolling!r}. Pass the number of snapshots as window=."
        )
    if rolling and window is None:
        raise InputError("A rolling horizon needs a window. Give its number of snapshots, such as window=24.")
    window = 1 if window is None else whole_number("window", window, 1)
    overlap = whole_number("overlap", overlap, 0)
    if overlap and not rolling:
        raise InputError("overlap belongs to a rolling horizon. Pass rolling=True, or leave overlap out.")
    if chunk is None:
        spread = math.ceil(snapshot_count / window / _FEWEST_CHUNKS)
        chunk = 1 if rolling else max(min(spread, _SNAPSHOTS_PER_CHUNK // window), 1)
    return Plan(snapshot_count, window, overlap, bool(rolling), whole_number("chunk", chunk, 1))


def check_options(plan: Plan, options: Options, window_given: bool) -> None:
    """Options can tie snapshots together, as the network can."""
    if plan.overlap and options.power_flow.is_ac:
        raise InputError(
            'overlap does not work together with power_flow="ac", which dispatches each snapshot by itself '
            "and so cannot look ahead. Leave overlap out."
        )
    if plan.window_count == 1 or plan.rolling:
        return
    given = {
        "change_cost": options.change_cost > 0,
        "max_changes": options.max_changes is not None,
        "min_duration": options.min_duration > 1,
    }
    names = ", ".join(name for name, is_given in given.items() if is_given)
    if names and not window_given:
        raise InputError(
            f"With {names}, a snapshot depends on the one before, so snapshots cannot be solved one by one. "
            "Pass window= and rolling=True."
        )
    if names:
        warn(
            f"With {names}, each window starts from initial_open and not from the window before. "
            "Pass rolling=True to carry the topology."
        )
    if options.extra_functionality is not None and not window_given:
        warn(
            "extra_functionality sees one snapshot at a time, so it cannot tie snapshots together. "
            "Pass window=1 if that is meant, or a longer window."
        )
