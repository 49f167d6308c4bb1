"""The option `permitted`, of which `network.permitted` makes `Action`s, and the lists that a file holds."""

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from pp_switching.core.grid import Element
from pp_switching.errors import listing

_LISTED = 10

Span = tuple[float | None, float | None]  # the least and the most; None for no limit


class Setting(NamedTuple):
    """A switch or a branch is opened or closed, or a tap takes any one position within both spans."""

    action: str  # "open", "close" or "tap"
    element: Element
    positions: Span = (None, None)
    steps: Span = (None, None)  # from where the tap stands


class NamedAction(NamedTuple):
    """Settings that are taken together, and count as one action."""

    name: str
    settings: tuple[Setting, ...]
    preventive: bool = True  # it may be taken before any outage
    after: tuple[tuple[Element, ...], ...] | None = None  # the contingencies that it may follow; None for all


class UsageLimit(NamedTuple):
    """The sum of the `weights` of the actions taken, which are by name, is at most `most`."""

    curative: bool  # it holds after each contingency; otherwise before any
    most: int
    weights: dict[str, int]


class Permitted(NamedTuple):
    actions: tuple[NamedAction, ...]
    limits: tuple[UsageLimit, ...] = ()

    @classmethod
    def from_record(cls, record: Any) -> "Permitted":
        """From the same with lists, as JSON gives it back."""
        actions, limits = _tuples(record)
        return cls(
            tuple(
                NamedAction(name, tuple(map(Setting._make, parts)), *when) for name, parts, *when in actions
            ),
            tuple(map(UsageLimit._make, limits)),
        )

    def elements(self, *actions: str) -> list[Element]:
        """Those with such a setting, each once."""
        settings = (setting for named in self.actions for setting in named.settings)
        return list(dict.fromkeys(setting.element for setting in settings if setting.action in actions))


@dataclass
class Lists:
    """What a file holds, and by option, what of it is not used."""

    contingencies: list[tuple[str, list[Any]]] = field(default_factory=list)  # each with its name
    monitored: list[Any] = field(default_factory=list)  # as in the option
    actions: list[NamedAction] = field(default_factory=list)
    limits: list[UsageLimit] = field(default_factory=list)
    elements: list[Any] = field(default_factory=list)  # for any other option
    unused: dict[str, list[str]] = field(default_factory=lambda: defaultdict(list))

    def leave_out(self, option: str, what: str, names: Iterable[object]) -> None:
        if names := [repr(name) for name in dict.fromkeys(names)]:
            self.unused[option].append(f"{what} ({listing(names, _LISTED)})")


def _tuples(value: Any) -> Any:
    return tuple(map(_tuples, value)) if isinstance(value, list | tuple) else value
