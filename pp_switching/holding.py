"""The options under which a result's actions are taken again, in its own network or in other hours."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from pp_switching.adapters import host_of, journal
from pp_switching.adapters.identifiers import Identifiers, identified
from pp_switching.core.options import CHOOSING_A_TOPOLOGY, Options
from pp_switching.errors import InputError
from pp_switching.pipeline import read, read_options, run
from pp_switching.result import Result
from pp_switching.results.held import Held
from pp_switching.results.in_service import InService

_OF_A_RUN = ("ac_check", "taps", "time_limit", "work_limit", "threads")
_EQUIPMENT = ("switchable", "closable", "splittable", "max_splits", "shiftable", "permitted")


def _kept_options(result: Result, keywords: Mapping[str, Any]) -> dict[str, Any]:
    """Those of the result that describe its dispatch and its limits."""
    before = result.options or Options()
    if before.topology == "per_snapshot":
        raise InputError(
            'A result of topology="per_snapshot" has no one topology. Pass one snapshot\'s actions.'
        )
    if result.has_user_constraints and "extra_functionality" not in keywords:
        raise InputError(
            "The result was made with constraints of your own. Pass extra_functionality again, or None."
        )
    # The record leaves out DC, which on an operator's file is not the default.
    names = [*before.record(), *["power_flow"] * ("objective" not in keywords)]
    return {name: getattr(before, name) for name in names if name not in (*CHOOSING_A_TOPOLOGY, *_OF_A_RUN)}


def held_keywords(result: Result, keywords: Mapping[str, Any]) -> dict[str, Any]:
    """For `Held`: the result's options by identifiers, with `keywords` in their place."""
    kept = _kept_options(result, keywords)
    if kept.pop("curative", 0):  # none was needed, and none is taken
        kept.setdefault("curative_rating", 1.0)
    kept.pop("shiftable", None)
    return {name: identified(value, result.identifiers) for name, value in kept.items()} | dict(keywords)


def refuse_applied(net: Any, result: Result) -> None:
    applied = host_of(net).journal_holder(net).get(journal.KEY, ())
    if len(result.actions) and applied and applied[-1].result == journal.mark_of(result):
        raise InputError(
            "The result's actions are applied to this network already. Call revert(net, result) first, or "
            "price the network as it stands with evaluate(net)."
        )


def has_same_labels(net: Any, result: Result) -> bool:
    """Whether the network has the elements that the result names where the result's own network had them."""
    names = Identifiers(net)
    return all(names.of(element) == known for element, known in result.identifiers.items())


def reporting_harm(options: Options) -> Options:
    """A given topology may overload what it does. Only the `monitored` limits count in a margin, though."""
    has_hard_limits = options.forbids_harm or (
        options.monitored is not None and not options.objective.is_margin
    )
    return replace(options, allow_new_overloads=True) if has_hard_limits else options


def held_in_other_hours(result: Result) -> Held:
    if result.curative_actions:
        raise InputError(
            "Curative actions cannot be held in a network with other elements or labels. Pass a result "
            "without them, and find them for each hour with curative or with remedies."
        )
    return Held.of(result)


def _run_in_other_hour(net: Any, result: Result, keywords: Mapping[str, Any]) -> Result:
    held = held_in_other_hours(result)
    held.refuse_strangers([net])
    options, given = held.in_network(net, read_options(net, held_keywords(result, keywords)), varies=True)
    return run(net, reporting_harm(InService(net, options).fitted()), given)


def holding(net: Any, result: Result, keywords: Mapping[str, Any]) -> Options:
    """The result's options, with `keywords` in their place, and with the equipment of its actions."""
    before, kept = result.options or Options(), _kept_options(result, keywords)
    named: dict[str, Any] = {
        "closable": result.closed or None,
        "splittable": [one.bus for one in result.splits] or None,
    }
    taps = dict(result.taps)
    if result.curative_actions:
        named = {name: getattr(before, name) for name in _EQUIPMENT}
        # A continuous shifter that is held could not move after a contingency either.
        moving = {row.element for row in result.curative_actions if row.action == "tap"}
        taps = {one: at for one, at in taps.items() if isinstance(at, int) or one not in moving}
    return replace(read_options(net, kept | named | dict(keywords)), taps=taps or None)


def run_held(net: Any, result: Result, keywords: Mapping[str, Any]) -> Result:
    """Prices the result's actions in this network, which may be another hour of the result's own."""
    refuse_applied(net, result)
    if hasattr(net, "origin_format") and not has_same_labels(net, result):
        return _run_in_other_hour(net, result, keywords)
    options = reporting_harm(holding(net, result, keywords))
    model = replace(read(net, options), held=result)
    return run(net, options, (*result.opened, *result.closed, *result.splits), model)
