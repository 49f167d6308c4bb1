"""The option `permitted`, by the network's own elements. `network.permitted` makes `Action`s of it."""

from typing import Any, NamedTuple

from pp_switching.core.grid import Element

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


def _tuples(value: Any) -> Any:
    return tuple(map(_tuples, value)) if isinstance(value, list | tuple) else value
